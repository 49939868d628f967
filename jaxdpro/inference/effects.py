"""What effect does the fitted propensity score imply?"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdpro._errors import FitError, InputError, check_choice, check_fraction, unknown, warn
from jaxdpro.core.points import distinct_rows
from jaxdpro.core.runtime import float64_scope, pad_repeat, pad_zeros
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.treatment import match_level
from jaxdpro.fitting.fit import on_complete_rows
from jaxdpro.fitting.problem import padded_sample
from jaxdpro.fitting.result import Fit, require_fit
from jaxdpro.inference import ipw
from jaxdpro.inference.options import check_draws
from jaxdpro.inference.overlap import balance_table, overlap_table, weight_notes
from jaxdpro.models.propensity import Discrete
from jaxdpro.report.document import Document, Summary, Table
from jaxdpro.report.progress import progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMANDS = {
    "ate": "Average treatment effects",
    "att": "Average effects for the treated",
    "qte": "Quantile treatment effects",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Effects(Summary):
    """Treatment effects by normalised inverse-probability weighting.

    Attributes:
        table: `estimate`, `std_error`, `lower` and `upper`, indexed by contrast.
        draws: the bootstrap draws that succeeded, a column for each row of `table`.
        n_failed: how many draws failed and were left out.
        overlap: each level's rows, effective rows, largest weight and range of probabilities.
        balance: each covariate's standardised difference `before` and `after` weighting.
    """

    table: pd.DataFrame
    draws: np.ndarray
    n_failed: int
    overlap: pd.DataFrame
    balance: pd.DataFrame
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]
    _design: Design
    _probabilities: np.ndarray

    def plot(self, kind: str = "balance") -> "Figure":
        """Covariate "balance" before and after weighting, or the "overlap" of the probabilities."""
        from jaxdpro.report import figures

        check_choice("kind", kind, ("balance", "overlap"))
        if kind == "balance":
            return figures.balance(self.balance)
        return figures.overlap(self._probabilities, self._design.y, self._design.levels)

    def _document(self) -> Document:
        coverage = f"{100 * (1 - self._options['alpha']):g}%"
        sizes = self.balance[["before", "after"]].abs().fillna(0)
        worst = sizes.groupby(self.balance["covariate"], sort=False).max().reset_index()
        return Document(
            f"{ESTIMANDS[self._options['estimand']]} on {self._facts['outcome']}",
            "The estimates are causal only if the covariates leave no confounding.",
            {**self._facts, "failed draws": f"{self.n_failed:,} of {self._options['n_boot']:,}"},
            [
                Table(f"Effects, with {coverage} percentile intervals", self.table.reset_index()),
                Table("Overlap and effective sample size", self.overlap),
                Table("Balance: largest absolute standardised difference", worst.round(3)),
            ],
            self._options,
            self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "table": self.table.reset_index(),
            "n_failed": self.n_failed,
            "overlap": self.overlap,
            "balance": self.balance,
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def _task(
    fit: Fit, outcome: np.ndarray, reference: int, taus: np.ndarray
) -> tuple[ipw.Task, np.ndarray]:
    """The task, and a row of the fit for each of its cells."""
    design, size = fit._design, len(fit._sample.x)
    cell_of = distinct_rows(np.column_stack([design.y, design.x])).inverse
    first = np.unique(cell_of, return_index=True)[1]
    totals = np.bincount(cell_of, design.unit_weights)
    order = np.argsort(outcome, kind="stable")
    rows = pad_repeat(order, size)
    task = ipw.Task(
        padded_sample(design.y[first], fit._sample.x[first], totals),
        cell_of[rows],
        pad_zeros(design.unit_weights[order], size),
        outcome[rows],
        rows if design.clusters is None else design.clusters[rows],
        fit.theta,
        fit._penalty,
        np.delete(np.arange(len(design.levels)), reference),
        reference,
        taus,
    )
    return task, first


def _refittable(fit: Fit) -> Discrete:
    if not isinstance(fit._model, Discrete):
        raise InputError(
            f"treatment_effects needs a model of a treatment's levels, not {fit._model!r}."
        )
    if not fit._estimate.at_optimum:
        raise InputError(
            "The bootstrap refits the model by maximum likelihood, and the given theta is not that "
            "estimate, so its standard errors would describe another estimator. Estimate the model "
            "with fit, and `penalty` if it has one."
        )
    return fit._model


@float64_scope()
def treatment_effects(
    fit: Fit,
    outcome: Any,
    *,
    estimand: str = "ate",
    n_boot: int = 999,
    seed: int = 0,
    reference: Any = None,
    tau: float | Sequence[float] = 0.5,
    alpha: float = 0.05,
) -> Effects:
    """Estimate each level's effect against a reference, with weights normalised within levels.

    The bootstrap resamples rows, or the fit's clusters, and refits the model in every draw.

    Args:
        fit: a fitted propensity score.
        outcome: a column name or an array.
        estimand: "ate" for all rows, "att" for the rows that took each contrast's level, or "qte"
            for the difference in quantiles.
        n_boot: the number of bootstrap draws.
        seed: fixes the draws.
        reference: the level that the others are compared with; by default the first.
        tau: the quantile or quantiles, for "qte".
        alpha: the intervals cover with probability 1 - alpha.
    """
    require_fit(fit)
    check_choice("estimand", estimand, ESTIMANDS)
    check_draws(n_boot, seed)
    alpha = check_fraction("alpha", alpha)
    taus = np.array([check_fraction("tau", one) for one in np.ravel(tau).tolist() or [None]])
    _refittable(fit)
    base = 0 if reference is None else match_level(reference, fit.levels)
    if base is None:
        raise unknown("reference level", reference, fit.levels)
    column = fit._design.rows.take_one(outcome, "outcome")
    fit, keep = on_complete_rows(fit, column.to_frame())
    design, levels = fit._design, fit.levels
    task, cells = _task(fit, frames.numbers(column[keep], column.name), base, taus)

    fitted = np.asarray(fit.fitted)
    probabilities = fitted if fitted.ndim == 2 else np.column_stack([1 - fitted, fitted])
    if not (probabilities[np.arange(fit.n), design.y] > 0).all():
        raise FitError(
            "A row has probability 0 of the level that it took, so its weight is infinite."
        )
    estimates = ipw.contrasts(probabilities[cells], task.weights, task, estimand)
    with progress("Refits") as advance:
        draws = ipw.bootstrap_effects(_refittable(fit), estimand, task, n_boot, seed, advance)
    draws = draws[np.isfinite(draws).all(1)]
    failed = n_boot - len(draws)
    if len(draws) < max(n_boot / 2, 2):
        raise FitError(
            f"Only {len(draws):,} of {n_boot:,} bootstrap draws could be used, too few "
            "for a standard "
            "error. A level has too few rows, the model is close to separation, or "
            "n_boot is too low."
        )

    names = [f"{levels[t]} vs {levels[base]}" for t in task.others]
    labels = (
        [f"{name} at tau={t:g}" for name in names for t in taus] if estimand == "qte" else names
    )
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    table = pd.DataFrame(
        {"estimate": estimates, "std_error": draws.std(0, ddof=1), "lower": lower, "upper": upper},
        pd.Index(labels, name="contrast"),
    )
    before, after = (
        ipw.arm_weights(chances, design.y, design.unit_weights, task.others, base, estimand)
        for chances in (np.ones_like(probabilities), probabilities)
    )
    overlap = overlap_table(design, probabilities, after, task.others, base)
    notes = list(
        weight_notes(overlap, probabilities, [base] if estimand == "att" else range(len(levels)))
    )
    if failed:
        notes.append(
            f"{failed:,} of {n_boot:,} bootstrap draws failed, through an absent level, separation "
            "or no convergence, and were left out. The intervals may be too narrow."
        )
    warn(notes)
    options = {
        "estimand": estimand,
        "n_boot": n_boot,
        "seed": seed,
        "reference": levels[base],
        "alpha": alpha,
    }
    return Effects(
        table,
        draws,
        failed,
        overlap,
        balance_table(design, names, before, after),
        {"outcome": str(column.name), **fit._facts()},
        options | ({"tau": taus.tolist()} if estimand == "qte" else {}),
        (*fit.notes, *notes),
        design,
        probabilities,
    )
