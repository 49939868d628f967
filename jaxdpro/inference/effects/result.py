"""`treatment_effects`, and what it returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

from jaxdpro._errors import FitError, InputError, check_choice, check_fraction, unknown, warn
from jaxdpro._options import Estimand, check_draws, choices
from jaxdpro.data.outcomes import Control, Level, match_level
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.solver import padded_sample
from jaxdpro.inference.effects.augmentation import OutcomeModel, with_outcomes
from jaxdpro.inference.effects.overlap import (
    Trim,
    balance_table,
    describe_trim,
    overlap_table,
    ramps_for,
    read_trim,
    rows_kept,
    weight_notes,
)
from jaxdpro.inference.effects.weighting import (
    Refitting,
    Task,
    arm_weights,
    bootstrap_effects,
    contrasts,
    jitter,
)
from jaxdpro.report.guide import CAUSAL
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.arrays import AnyArray, distinct_rows, pad_repeat, pad_zeros
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.machine import progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES: dict[Estimand, str] = {
    "ate": "Average treatment effects",
    "att": "Average effects for the treated",
    "ato": "Average effects in the overlap population",
    "qte": "Quantile treatment effects",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Effects(Summary):
    """Treatment effects by normalised inverse-probability weighting, plain or augmented.

    Attributes:
        table: `estimate`, `std_error`, `lower` and `upper`, indexed by contrast.
        draws: the bootstrap draws that succeeded, a column for each row of `table`.
        n_failed: how many draws failed and were left out.
        n_trimmed: how many rows `trim` left out.
        overlap: each level's rows, effective rows, largest weight and range of probabilities.
        balance: each covariate's standardised difference `before` and `after` weighting. A
            factor of three or more levels has a row for each, its base included.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> list(jd.treatment_effects(fit, "bweight").table.columns)
        ['estimate', 'std_error', 'lower', 'upper']
    """

    table: pd.DataFrame
    draws: np.ndarray
    n_failed: int
    overlap: pd.DataFrame
    balance: pd.DataFrame
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]
    _codes: np.ndarray
    _levels: tuple[Level, ...]
    _probabilities: np.ndarray
    n_trimmed: int = 0

    def plot(self, kind: Literal["balance", "overlap"] = "balance") -> "Figure":
        """A check on the weights.

        Args:
            kind: covariate "balance" before and after weighting, or "overlap" of the probabilities.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
            >>> jd.treatment_effects(fit, "bweight").plot("overlap").axes[0].get_xlabel()
            'Fitted probability of level 1'
        """
        from jaxdpro.report import figures

        check_choice("kind", kind, ("balance", "overlap"))
        if kind == "balance":
            return figures.balance(self.balance)
        reference = self._levels.index(self._options["reference"])
        return figures.overlap(self._probabilities, self._codes, self._levels, reference)

    def _document(self) -> Document:
        coverage = f"{100 * (1 - self._options['alpha']):g}%"
        sizes = self.balance[["before", "after"]].abs().fillna(0)
        worst = sizes.groupby(self.balance["covariate"], sort=False).max().reset_index()
        return Document(
            f"{_TITLES[self._options['estimand']]} on {self._facts['outcome']}",
            CAUSAL,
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
            "n_trimmed": self.n_trimmed,
            "overlap": self.overlap,
            "balance": self.balance,
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def make_task(
    fitted: Fitted, outcome: np.ndarray, reference: int, taus: np.ndarray
) -> tuple[Task, np.ndarray]:
    """The task, and the row of the fit that each of its rows is."""
    design = fitted.design
    size = len(fitted.sample.x)
    x = fitted.sample.x[: design.n]
    cell_of = distinct_rows(np.column_stack([design.y, x])).inverse
    first = np.unique(cell_of, return_index=True)[1]
    totals = np.bincount(cell_of, design.unit_weights)
    order = np.argsort(outcome, kind="stable")
    rows = pad_repeat(order, size)
    cells = padded_sample(design.y[first], x[first], totals)
    task = Task(
        cells,
        cell_of[rows],
        pad_zeros(design.unit_weights[order], size),
        outcome[rows],
        design.dependence.reordered(rows),
        pad_repeat(np.asarray(fitted.estimate.probabilities)[first], len(cells.x)),
        fitted.estimate.theta,
        fitted.penalty,
        np.delete(np.arange(len(design.levels)), reference),
        reference,
        taus,
    )
    return task, rows


def _refuse_unless_refittable(fitted: Fitted) -> None:
    if fitted.design.absorption is not None:
        raise InputError(
            "treatment_effects needs each row's probability of treatment, and a model with "
            "absorbed effects has no consistent one. With few large levels, write the factor as "
            "dummies."
        )
    if not fitted.design.levels:
        raise InputError(
            f"treatment_effects needs a model of a treatment's levels, not {fitted.model.name}."
        )
    if fitted.model.first_step or fitted.model.thresholds or fitted.design.dependence.lag:
        raise InputError(
            "treatment_effects cannot go with a `first_step`, a threshold or `serial`, whose part "
            "in the error its bootstrap would miss. For a series, pass long stretches as "
            "`clusters`."
        )
    if not fitted.estimate.at_optimum:
        raise InputError(
            "The bootstrap refits the model by maximum likelihood, and the given theta is not that "
            "estimate, so its standard errors would describe another estimator. Estimate the model "
            "with fit, and `penalty` if it has one."
        )


def _usable_draws(method: Refitting, task: Task, n_boot: int, seed: int) -> np.ndarray:
    with progress("Refits") as advance:
        draws = bootstrap_effects(method, task, n_boot, seed, advance)
    draws = draws[np.isfinite(draws).all(1)]
    if len(draws) < max(n_boot / 2, 2):
        raise FitError(
            f"Only {len(draws):,} of {n_boot:,} bootstrap draws could be used, too few for a "
            "standard error. A level has too few rows, the model is close to separation, or n_boot "
            "is too low."
        )
    return draws


def _effects_table(
    estimates: AnyArray, draws: np.ndarray, names: list[str], taus: np.ndarray | None, alpha: float
) -> pd.DataFrame:
    """A row for each contrast, or for each contrast and quantile, with percentile intervals."""
    labels = names if taus is None else [f"{name} at tau={t:g}" for name in names for t in taus]
    lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    return pd.DataFrame(
        {"estimate": estimates, "std_error": draws.std(0, ddof=1), "lower": lower, "upper": upper},
        pd.Index(labels, name="contrast"),
    )


@float64_scope()
def treatment_effects(
    fit: Fit,
    outcome: Any,
    *,
    estimand: Estimand = "ate",
    n_boot: int = 999,
    seed: int = 0,
    reference: Any = None,
    tau: float | Sequence[float] = 0.5,
    alpha: float = 0.05,
    trim: Trim = None,
    outcome_model: OutcomeModel = None,
) -> Effects:
    """Estimate each level's effect against a reference, with weights normalised within levels.

        effect = Σ wᵢ yᵢ / Σ wᵢ at the level, less the same at the reference;  wᵢ = 1 / P(Tᵢ | xᵢ)

    The bootstrap resamples rows, or the fit's clusters. Each draw refits the models and trims anew.
    A fit from `from_predictions` cannot be refitted, and the result says what its errors leave out.

    Args:
        fit: a fitted propensity score.
        outcome: a column name or an array, which is not a covariate.
        estimand: "ate" for all rows, "att" for the rows that took each contrast's level, "ato" for
            overlap weights, or "qte" for the difference in quantiles.
        n_boot: the number of bootstrap draws.
        seed: fixes the draws.
        reference: the level that the others are compared with. By default it is the first, or
            of two text labels the one that reads as untreated, with a warning.
        tau: the quantile or quantiles, for "qte".
        alpha: the intervals cover with probability 1 - alpha.
        trim: leave out the rows with a probability below this of any level: 0.1 keeps a binary
            score from 0.1 to 0.9, and a pair gives both ends for the level that is not the
            reference. The effect is then for the rest.
        outcome_model: for the doubly robust estimate, a model of the outcome's mean such as
            `Linear()`, fitted within each level on the score's columns; or a formula for a linear
            one; or a pair (model, formula).

    Returns:
        The effects, with tables of overlap and balance.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu + nprenatal", births)
        >>> list(jd.treatment_effects(fit, "bweight").table.index)
        ['1 vs 0']
    """
    fitted = inside(fit)
    check_choice("estimand", estimand, choices(Estimand))
    check_draws(n_boot, seed)
    alpha = check_fraction("alpha", alpha)
    taus = np.array([check_fraction("tau", one) for one in np.ravel(tau).tolist() or [None]])
    _refuse_unless_refittable(fitted)
    control = cast(Control, fitted.design.control) if reference is None else Control(reference)
    base = match_level(control.level, fit.levels)
    if base is None:
        raise unknown("reference level", reference, fit.levels)
    floors = read_trim(trim, fitted, base)
    if estimand == "qte" and outcome_model is not None:
        raise InputError('`outcome_model` is a model of the mean, so it cannot serve "qte".')
    fitted, later, augmented = with_outcomes(fitted, outcome, outcome_model)
    _refuse_unless_refittable(fitted)
    design = fitted.design
    levels = fitted.design.levels
    task, rows = make_task(fitted, later.values, base, taus)
    ramps = ramps_for(floors, design, len(fitted.names))
    outcomes = augmented and augmented.outcomes.on(rows)
    task = task._replace(floors=floors, ramps=ramps, outcomes=outcomes)

    probabilities = np.asarray(fitted.estimate.probabilities)[: design.n]
    kept = rows_kept(design, probabilities, floors)
    if estimand != "ato" and not probabilities[np.arange(design.n), design.y][kept].all():
        raise FitError(
            "A row has probability 0 of the level that it took, so its weight is infinite. Use "
            '`trim`, or estimand="ato".'
        )
    means = None if augmented is None else augmented.means[rows]
    estimates = contrasts(task.probabilities, task.weights, task, estimand, means)
    score = fitted.model if fitted.names else None
    method = Refitting(estimand, score, None if augmented is None else augmented.model)
    draws = _usable_draws(method, task, n_boot, seed)
    draws += jitter(task.probabilities, task, estimand, means)
    failed = n_boot - len(draws)
    trimmed = int((~kept).sum())

    names = [f"{levels[t]} vs {levels[base]}" for t in task.others]
    table = _effects_table(estimates, draws, names, taus if estimand == "qte" else None, alpha)
    before, after = (
        arm_weights(chances, design.y, design.unit_weights * used, task.others, base, estimand)
        for chances, used in ((np.ones_like(probabilities), 1), (probabilities, kept))
    )
    after_trim = None if floors is None else kept
    overlap = overlap_table(design, probabilities, after, np.asarray(task.others), base, after_trim)
    needed = {"att": [base], "ato": []}.get(estimand, range(len(levels)))
    notes = [*filter(None, [control.doubt]), *weight_notes(overlap, probabilities[kept], needed)]
    notes += [] if augmented is None else augmented.notes
    if failed:
        notes.append(
            f"{failed:,} of {n_boot:,} bootstrap draws failed, through an absent level, separation "
            "or no convergence, and were left out. The intervals may be too narrow."
        )
    warn(notes)
    notes += fitted.effect_caveats
    facts = {"outcome": later.names[0], **fitted.facts(levels[base])}
    if floors is not None:
        facts |= {"rows trimmed": trimmed, "rows kept have": describe_trim(trim, design, base)}
    if trimmed:
        notes.append(
            f"Trimming left out {trimmed:,} of {design.n:,} rows, so the effects are for the rest."
        )
    if augmented is not None:
        facts["doubly robust, with"] = augmented.name
    options = {
        "estimand": estimand,
        "n_boot": n_boot,
        "seed": seed,
        "reference": levels[base],
        "alpha": alpha,
        **({} if floors is None else {"trim": np.asarray(trim, float).tolist()}),
    }
    return Effects(
        table,
        draws,
        failed,
        overlap,
        balance_table(design, names, before, after),
        facts,
        options | ({"tau": taus.tolist()} if estimand == "qte" else {}),
        (*fitted.notes, *notes),
        design.y,
        levels,
        probabilities,
        trimmed,
    )
