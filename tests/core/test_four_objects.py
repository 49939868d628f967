"""A kernel, a projection and a kind of dependence that are written here go through `run_test`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro._options import Options
from jaxdpro.core.dependence import Independent
from jaxdpro.core.kernels.base import shared_kernels
from jaxdpro.core.kernels.half_spaces import HalfSpaceKernel
from jaxdpro.core.kernels.pairwise import PairwiseKernel
from jaxdpro.core.moments import FittedEquations, ModelEquations, Sampling
from jaxdpro.core.projection import project_off_scores
from jaxdpro.core.statistic import run_test
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.execution.exact import in_program
from tests.helpers import drawn_multipliers, logit_data

pytestmark = pytest.mark.usefixtures("x64")
N = 128
RANDOM = np.random.default_rng(0)
E, X = RANDOM.normal(size=N), RANDOM.normal(size=(N, 3))
K = N * (1 + X @ X.T) ** 2


@dataclasses.dataclass(frozen=True)
class Quadratic(PairwiseKernel):
    def between(self, a, b, reference):
        return reference.n * (1 + a @ b.T) ** 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Demeaning:
    """A projection that has no matrix, as that of fixed effects has none."""

    def apply(self, columns):
        in_fours = columns.reshape(1, -1, 4, columns.shape[2])
        return (in_fours - in_fours.mean(2, keepdims=True)).reshape(columns.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Neighbours(Independent):
    """A multiplier is a moving sum of two, as for residuals that are serially correlated."""

    def multipliers(self, *arguments):
        independent = super().multipliers(*arguments)
        return (independent + jnp.roll(independent, 1, 0)) / 2**0.5


def by_the_formula(projection, multipliers):
    w = projection @ (E[:, None] * np.c_[np.ones(N), multipliers])
    w *= np.linalg.norm(w[:, 0]) / np.linalg.norm(w, axis=0)
    return np.diag(w.T @ K @ w) / N**2


def equations():
    of_model = ModelEquations(E[:, None], X[:, None])
    sampling = Sampling(np.ones(N), None, Independent(N))
    return FittedEquations(of_model, sampling, None, np.ones(1), conditioning=X)


@pytest.mark.parametrize("method", ["exact", "approximate", "traced"])
def test_a_new_kernel_runs_in_every_execution(method):
    def run(tested):
        if method == "traced":
            execution = in_program(jax.random.key(0), "rademacher")
        else:
            execution = on_local_devices(Options(method=method))
        found = run_test(
            tested, project_off_scores(tested), [Quadratic()], Independent(N), execution, 19, True
        )
        return found.observed, found.draws[0]

    found = (jax.jit(run) if method == "traced" else run)(equations())
    least_squares = np.eye(N) - X @ np.linalg.pinv(X)
    expected = by_the_formula(least_squares, drawn_multipliers(0, N, 19))
    assert_allclose(np.concatenate(found), expected, rtol=1e-7)


def test_a_new_projection_and_a_new_kind_of_dependence():
    execution = on_local_devices(Options(method="exact"))
    found = run_test(equations(), Demeaning(), [Quadratic()], Neighbours(N), execution, 19, True)
    within = np.eye(N) - np.kron(np.eye(N // 4), np.full((4, 4), 0.25))
    drawn = drawn_multipliers(0, N, 19)
    expected = by_the_formula(within, (drawn + np.roll(drawn, 1, 0)) / 2**0.5)
    assert_allclose([*found.observed, *found.draws[0]], expected, rtol=1e-9)


def test_a_large_kernel_is_shared_within_a_block_and_dropped_after_it(monkeypatch):
    monkeypatch.setattr("jaxdpro.core.kernels.base._MOST_ROWS_KEPT", 0)
    made, compute = [], HalfSpaceKernel.on_host
    monkeypatch.setattr(HalfSpaceKernel, "on_host", lambda *a: made.append(1) or compute(*a))
    y, x = logit_data(seed=78)
    fit = jd.fit(jd.Logit(), y=y, x=x)
    with shared_kernels():
        jd.spec_test(fit)
        jd.diagnose(fit)
    assert len(made) == 1
    jd.spec_test(fit)
    assert len(made) == 2
