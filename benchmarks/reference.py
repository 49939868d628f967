"""Literal transcriptions of the paper in NumPy: what tests and benchmarks compare against."""

import math

import numpy as np
from scipy.special import expit


def triple_loop(x: np.ndarray) -> np.ndarray:
    """Lemma 1, case by case."""
    n = len(x)
    kernel = np.zeros((n, n))
    for i, j, r in np.ndindex(n, n, n):
        ties = [np.array_equal(x[a], x[b]) for a, b in ((i, j), (i, r), (j, r))]
        if any(ties):
            angle = 2 * math.pi if all(ties) else math.pi
        else:
            u, v = x[i] - x[r], x[j] - x[r]
            angle = abs(math.pi - math.acos(max(-1, min(1, u @ v / math.sqrt((u @ u) * (v @ v))))))
        kernel[i, j] += angle / (2 * math.pi)
    return kernel


def vectorised_kernel(x: np.ndarray) -> np.ndarray:
    """Lemma 1 for rows without ties, one anchor at a time."""
    n = len(x)
    angles = np.zeros((n, n))
    for anchor in x:
        rays = x - anchor
        lengths = np.linalg.norm(rays, axis=1, keepdims=True)
        rays /= np.where(lengths > 0, lengths, 1)
        angles += np.arccos(np.clip(rays @ rays.T, -1, 1))
    kernel = (n * np.pi - angles + np.pi) / (2 * np.pi)  # r = i and r = j were given π/2, not π
    np.fill_diagonal(kernel, (n + 1) / 2)
    return kernel


def logit_test(y: np.ndarray, x: np.ndarray, multipliers: np.ndarray) -> tuple[float, float]:
    """The statistic and calibrated p-value for a logit, on standardised columns."""
    design, theta = np.column_stack([np.ones(len(x)), x]), np.zeros(x.shape[1] + 1)
    for _ in range(25):
        q = expit(design @ theta)
        scores = (q * (1 - q))[:, None] * design
        step = np.linalg.solve(scores.T @ design, design.T @ (y - q))
        theta += step
        if np.abs(step).max() < 1e-10:
            break
    marks = (y - q)[:, None] * np.column_stack([np.ones(len(x)), multipliers])
    marks -= scores @ np.linalg.solve(scores.T @ scores, scores.T @ marks)
    marks *= np.linalg.norm(marks[:, 0]) / np.linalg.norm(marks, axis=0)
    values = (marks * (vectorised_kernel(x / x.std(0)) @ marks)).sum(0) / len(x) ** 2
    return float(values[0]), float(np.mean(values >= values[0]))
