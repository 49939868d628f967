"""A study of effects: its checked choices, its data on the rows in use, its estimate and draws."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdpro._errors import FitError, InputError, check_choice, check_fraction, listed, unknown
from jaxdpro._options import EffectScale, Estimand, choices
from jaxdpro.core.moments import Sampling
from jaxdpro.data.design import read_outcome
from jaxdpro.data.outcomes import Control, Level, match_level
from jaxdpro.fitting.covariance import critical_values, least_freedom
from jaxdpro.fitting.estimators.base import FEW_ROWS
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.leverage import Leverage
from jaxdpro.fitting.solver import padded_sample
from jaxdpro.inference.effects.augmentation import (
    Augmentation,
    Observed,
    OutcomeModel,
    with_outcome_model,
)
from jaxdpro.inference.effects.censoring import FollowUp, followed
from jaxdpro.inference.effects.overlap import (
    Arms,
    Trim,
    describe_trim,
    overlap_table,
    ramps_for,
    read_trim,
    rows_kept,
    weight_notes,
)
from jaxdpro.inference.effects.weighting import (
    FirstStep,
    Refitting,
    Task,
    arm_values,
    arm_weights,
    bootstrap_arms,
    jitter,
    refuse_unless_refittable,
)
from jaxdpro.report.guide import OUTCOMES_FIXED
from jaxdpro.runtime.arrays import distinct_rows, pad_repeat, pad_zeros
from jaxdpro.runtime.machine import progress

# A ratio's infinite draws are held at the square of this, and an end beyond it is infinite.
_ENDLESS = 1e75
# A mean this close to the end of its range is there but for rounding.
_AT_THE_END = 1e-12


class EffectChoices(NamedTuple):
    """The arguments of `treatment_effects` that say what is estimated."""

    estimand: Estimand
    reference: Level | None
    tau: float | Sequence[float]
    trim: Trim
    outcome_model: OutcomeModel
    scale: EffectScale
    censoring: Fit | None


def make_task(
    fitted: Fitted, outcome: np.ndarray, reference: int, taus: np.ndarray
) -> tuple[Task, np.ndarray]:
    """The task, and the row of the fit that each of its rows is."""
    design = fitted.design
    size = len(fitted.sample.x)
    x = fitted.sample.x[: design.n]
    order = np.argsort(outcome, kind="stable")
    cell_of = np.argsort(order)  # equal rows part when a generated regressor moves
    if fitted.sample.generated is None:
        cell_of = distinct_rows(np.column_stack([design.y, x])).inverse
    first = np.unique(cell_of, return_index=True)[1]
    totals = np.bincount(cell_of, design.unit_weights)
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
        first_step=FirstStep.of(fitted.sample, order, size),
    )
    return task, rows


class EffectStudy(NamedTuple):
    """All that an effect is estimated from.

    Attributes:
        rows: the fit's row that each of the task's is.
        kept: the fit's rows that are not trimmed.
        doubts: what reading the arguments found to warn of.
    """

    choices: EffectChoices
    fitted: Fitted
    outcome: Observed
    task: Task
    rows: np.ndarray
    kept: Bool[np.ndarray, " n"]
    follow_up: FollowUp | None
    doubts: list[str]
    augmented: Augmentation | None = None

    @property
    def estimand(self) -> Estimand:
        return self.choices.estimand

    @property
    def probabilities(self) -> Float[np.ndarray, "n levels"]:
        return np.asarray(self.fitted.estimate.probabilities)[: self.fitted.design.n]

    @property
    def counted(self) -> Float[np.ndarray, " n"]:
        """The factor that trimming and censoring give each row's weight."""
        return self.kept * (1.0 if self.follow_up is None else self.follow_up.weights)

    @property
    def has_several_populations(self) -> bool:
        return self.estimand == "att" and len(self.task.others) > 1

    @property
    def contrasts(self) -> list[str]:
        levels = self.fitted.design.levels
        return [f"{levels[t]} vs {levels[self.task.reference]}" for t in self.task.others]

    @property
    def labels(self) -> pd.Index:
        """A label for each contrast, or for each contrast and quantile."""
        at = [f" at tau={tau:g}" for tau in self.task.taus] if self.estimand == "qte" else [""]
        return pd.Index([name + tau for name in self.contrasts for tau in at], name="contrast")

    def doubly_robust(self, augmented: Augmentation) -> "EffectStudy":
        outcomes = augmented.outcomes and augmented.outcomes.on(self.rows)
        task = self.task._replace(outcomes=outcomes, means=augmented.means[self.rows])
        return self._replace(task=task, augmented=augmented, doubts=self.doubts + augmented.notes)

    def arms(self) -> Float[np.ndarray, "2 effects"]:
        """Each arm's value. It is refused if the scale has no comparison for it."""
        arms = np.asarray(arm_values(self.task, self.estimand))
        scale = self.choices.scale
        room = {"difference": np.ones(1), "ratio": arms, "odds_ratio": arms * (1 - arms)}[scale]
        if room.min() <= _AT_THE_END * max(room.max(), 0):
            raise InputError(
                f"A level's value of {self.outcome.name!r} is {arms.flat[room.argmin()]:.3g}, as "
                f"when it has no events, so scale={scale!r} has no interval. Use the difference."
            )
        return arms

    def compared(self, arms: Float[np.ndarray, "... 2 effects"]) -> np.ndarray:
        """The effects on the chosen scale. A draw without an event has a ratio of 0 or infinity."""
        scale = self.choices.scale
        if scale == "difference":
            return arms[..., 0, :] - arms[..., 1, :]
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = arms.clip(0) / (1 if scale == "ratio" else (1 - arms).clip(0))
            return sizes[..., 0, :] / sizes[..., 1, :]

    def draws(self, n_boot: int, seed: int) -> Float[np.ndarray, "terms n_boot 2 effects"]:
        """The arms' values in each resample of each term of the dependence; NaN if it failed."""
        fits = (self.fitted, self.follow_up and self.follow_up.fitted)
        score, censoring = (fit.model if fit and fit.names else None for fit in fits)
        outcome = None if self.augmented is None else self.augmented.model
        with progress("Refits") as advance:
            method = Refitting(self.estimand, score, outcome, censoring)
            tasks = [self.task._replace(dependence=own) for _, own in self.task.dependence.terms]
            draws = [
                bootstrap_arms(method, task, n_boot, seed, lambda done: advance(done / len(tasks)))
                for task in tasks
            ]
        return np.where(np.isfinite(draws), draws, np.nan) + jitter(self.task, self.estimand)

    def combined(
        self, estimates: np.ndarray, draws: Float[np.ndarray, "terms n_boot k"]
    ) -> Float[np.ndarray, "n_boot k"]:
        """Draws whose variance is the sum of the terms'. A resample that fails in any is NaN."""
        if len(draws) == 1:
            return draws[0]
        gaps = (draws - estimates).mT
        squares = self.task.dependence.combined(list(gaps * abs(gaps))).T
        has_failed = np.isnan(draws).any((0, 2))[:, None]
        return np.where(has_failed, np.nan, estimates + np.sign(squares) * np.sqrt(np.abs(squares)))

    def freedoms(self) -> Float[np.ndarray, "3 effects"]:
        """The degrees of freedom of each effect and of its two arms, as weighted means.

        They are NaN for one that rests on one cluster, and infinite for independent rows.
        """
        design = self.fitted.design
        if not design.dependence.relates_rows:
            return np.full((3, len(self.labels)), np.inf)
        arms = self.arm_weights(self.probabilities, design.unit_weights * self.counted)

        def of_contrast(weights: Float[np.ndarray, "n 2"]) -> np.ndarray:
            parts = design.dependence.parts
            samplings = (Sampling(np.ones(design.n), weights.sum(1), part) for part in parts)
            leverages = [
                Leverage.of(weights[:, None] ** 0.5, s, np.ones(2, bool), 0) for s in samplings
            ]
            return least_freedom(leverages, np.array([[1.0, -1], [1, 0], [0, 1]]))

        found = np.column_stack(list(map(of_contrast, np.stack(arms, 2))))
        return found.repeat(len(self.labels) // len(self.contrasts), 1)

    def intervals(
        self,
        estimates: np.ndarray,
        draws: np.ndarray,
        freedom: np.ndarray,
        alpha: float,
        are_ratios: bool = False,
    ) -> pd.DataFrame:
        """The `percentile_table`, stretched around the estimates where few units are independent.

        Resamples of df + 1 units have df / (df + 1) of the variance, unless they are a survey's,
        and lack the tails of Student's t (Hesterberg, 2015). Ratios are stretched in logarithms.
        """
        table = percentile_table(estimates, draws, alpha)
        if np.isinf(freedom).all():
            return table
        is_unbiased = self.task.dependence.stratum_count is not None
        shortfall = np.sqrt(1 + (not is_unbiased) / freedom)
        stretch = shortfall * critical_values(freedom, alpha) / critical_values(np.inf, alpha)
        ends = table[["lower", "upper"]].to_numpy().T
        if are_ratios:
            with np.errstate(over="ignore"):
                lower, upper = estimates * (ends / estimates) ** stretch
        else:
            lower, upper = estimates + (ends - estimates) * stretch
        return table.assign(std_error=table.std_error * shortfall, lower=lower, upper=upper)

    def arm_weights(self, probabilities: np.ndarray, weights: np.ndarray) -> Arms:
        task = self.task
        codes = self.fitted.design.y
        return arm_weights(
            probabilities, codes, weights, task.others, task.reference, self.estimand
        )

    def overlap(self) -> tuple[pd.DataFrame, list[str]]:
        """The table of overlap, and all the warnings that come before any draw."""
        design = self.fitted.design
        base = self.task.reference
        arms = self.arm_weights(self.probabilities, design.unit_weights * self.counted)
        kept = None if self.task.floors is None else self.kept
        others = np.asarray(self.task.others)
        table = overlap_table(design, self.probabilities, arms, others, base, kept)
        needed = {"att": [base], "ato": []}.get(self.estimand, range(len(design.levels)))
        notes = weight_notes(table, self.probabilities[self.kept], needed)
        return table, [*self.doubts, *notes, *self._on_few_events(), *self._on_one_cluster()]

    def _on_one_cluster(self) -> Iterator[str]:
        lone = self.labels[np.isnan(self.freedoms()[0])]
        if len(lone):
            yield (
                f"There is no interval for {listed(lone)}. A level's weight lies almost wholly in "
                "one cluster, so no resample shows its noise."
            )

    def _on_few_events(self) -> Iterator[str]:
        design = self.fitted.design
        values = self.outcome.values
        if self.choices.scale == "difference" or not np.isin(values, (0, 1)).all():
            return
        for t, level in enumerate(design.levels):
            own = values[(design.y == t) & (self.counted > 0)]
            events = int(own.sum())
            if events < FEW_ROWS:
                yield f"Level {level!r} has only {events} event(s), so the interval is unreliable."

    def caveats(self) -> list[str]:
        """What a reader should know without being warned."""
        said = list(self.fitted.effect_caveats)
        if self.follow_up is not None:
            said += [f"In `censoring`: {note}" for note in self.follow_up.fitted.notes]
            said += self.follow_up.fitted.effect_caveats
        if self.augmented is not None and self.augmented.model is None:
            said.append(OUTCOMES_FIXED)
        trimmed = int((~self.kept).sum())
        if trimmed:
            said.append(
                f"Trimming left out {trimmed:,} of {len(self.kept):,} rows, so the effects are for "
                "the rest."
            )
        return list(dict.fromkeys(said))

    def facts(self) -> dict[str, Any]:
        design = self.fitted.design
        base = self.task.reference
        facts = {"outcome": self.outcome.name, **self.fitted.facts(design.levels[base])}
        if self.task.floors is not None:
            facts["rows trimmed"] = int((~self.kept).sum())
            facts["rows kept have"] = describe_trim(self.choices.trim, design, base)
        if self.follow_up is not None:
            facts |= self.follow_up.facts()
        if self.augmented is not None:
            facts["doubly robust, with"] = self.augmented.name
        return facts

    def options(self, n_boot: int, seed: int, alpha: float) -> dict[str, Any]:
        trim = self.choices.trim
        options = {
            "estimand": self.estimand,
            "n_boot": n_boot,
            "seed": seed,
            "reference": self.fitted.design.levels[self.task.reference],
            "alpha": alpha,
            "trim": None if trim is None else np.asarray(trim, float).tolist(),
            "tau": self.task.taus.tolist() if self.estimand == "qte" else None,
            "scale": None if self.choices.scale == "difference" else self.choices.scale,
        }
        return {name: value for name, value in options.items() if value is not None}


def _check_range(outcome: Observed, chosen: EffectChoices) -> None:
    values = outcome.values
    if chosen.scale == "odds_ratio" and chosen.estimand == "qte":
        raise InputError('scale="odds_ratio" compares risks, so it cannot serve "qte".')
    most = 1 if chosen.scale == "odds_ratio" else np.inf
    if chosen.scale != "difference" and not 0 <= values.min() <= values.max() <= most:
        raise InputError(
            f"scale={chosen.scale!r} needs an outcome from 0 {'to 1' if most == 1 else 'up'}, and "
            f"{outcome.name!r} runs from {values.min():g} to {values.max():g}."
        )


def _observed(fitted: Fitted, outcome: Any, follow_up: FollowUp | None) -> tuple[Fitted, Observed]:
    """The outcome, and the fit. Without censoring, that is the fit on the rows that have one."""
    later = read_outcome(fitted.design, outcome, None if follow_up is None else follow_up.seen)
    if follow_up is None:
        seen = np.ones(len(later.values), bool)
        return fitted.with_input(later), Observed(later.names[0], later.values, seen)
    values = np.full(fitted.design.n, later.values[0])
    values[later.keep] = later.values
    fitted = fitted.with_input(later._replace(keep=np.ones(len(values), bool)))
    return fitted, Observed(later.names[0], values, later.keep)


def study_of(fitted: Fitted, outcome: Any, chosen: EffectChoices) -> EffectStudy:
    """Check the user's choices against the fit, and gather what each draw needs."""
    check_choice("estimand", chosen.estimand, choices(Estimand))
    check_choice("scale", chosen.scale, choices(EffectScale))
    taus = np.array([check_fraction("tau", one) for one in np.ravel(chosen.tau).tolist() or [None]])
    refuse_unless_refittable(fitted)
    levels = fitted.design.levels
    control = cast(Control, fitted.design.control)
    control = control if chosen.reference is None else Control(chosen.reference)
    base = match_level(control.level, levels)
    if base is None:
        raise unknown("reference level", chosen.reference, levels)
    floors = read_trim(chosen.trim, fitted, base)
    if chosen.estimand == "qte" and chosen.outcome_model is not None:
        raise InputError('`outcome_model` is a model of the mean, so it cannot serve "qte".')
    follow_up = None
    if chosen.censoring is not None:
        follow_up = followed(chosen.censoring, fitted.design, outcome)
    fitted, observed = _observed(fitted, outcome, follow_up)
    _check_range(observed, chosen)
    fitted, observed, augmented = with_outcome_model(fitted, observed, chosen.outcome_model)
    refuse_unless_refittable(fitted)
    design = fitted.design
    task, rows = make_task(fitted, observed.values, base, taus)
    task = task._replace(floors=floors, ramps=ramps_for(floors, design, len(fitted.names)))
    doubts = [*filter(None, [control.doubt])]
    if follow_up is not None:
        if design.n < len(follow_up.seen):
            raise InputError(
                "The covariates of `outcome_model` are missing on some rows. With `censoring`, "
                "drop those rows from the data, and fit both models again."
            )
        task = task._replace(censoring=follow_up.on(rows), follow_up=follow_up.weights[rows])
        doubts += follow_up.doubts
    probabilities = np.asarray(fitted.estimate.probabilities)[: design.n]
    kept = rows_kept(design, probabilities, floors)
    if chosen.estimand != "ato" and not probabilities[np.arange(design.n), design.y][kept].all():
        raise FitError(
            "A row has probability 0 of the level that it took, so its weight is infinite. Use "
            '`trim`, or estimand="ato".'
        )
    for t in np.setdiff1d(np.arange(len(levels)), design.y[kept & observed.seen]):
        raise InputError(f"No outcome is seen where {design.outcome} = {levels[t]!r}.")
    study = EffectStudy(chosen, fitted, observed, task, rows, kept, follow_up, doubts)
    return study if augmented is None else study.doubly_robust(augmented)


def usable_draws(draws: Float[np.ndarray, "n_boot effects"]) -> tuple[np.ndarray, list[str]]:
    """Which draws succeeded, and a warning if any did not."""
    usable = ~np.isnan(draws).any(1)
    if usable.sum() < max(len(draws) / 2, 2):
        raise FitError(
            f"Only {usable.sum():,} of {len(draws):,} bootstrap draws could be used, too few for a "
            "standard error. A level has too few rows, the model is close to separation, or n_boot "
            "is too low."
        )
    note = (
        f"{(~usable).sum():,} of {len(draws):,} bootstrap draws failed, through an absent level, "
        "separation or no convergence, and were left out. The intervals may be too narrow."
    )
    return usable, [] if usable.all() else [note]


def percentile_table(estimates: np.ndarray, draws: np.ndarray, alpha: float) -> pd.DataFrame:
    """The estimates, with their draws' standard deviations and percentile intervals."""
    held = np.where(np.isinf(draws), np.sign(draws) * _ENDLESS**2, draws)
    ends = np.quantile(held, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
    found = np.vstack([held.std(0, ddof=1), ends])
    is_endless = np.isinf(draws).any(0) & (np.abs(found) > _ENDLESS)
    errors, lower, upper = np.where(is_endless, np.copysign(np.inf, found), found)
    return pd.DataFrame(
        {"estimate": estimates, "std_error": errors, "lower": lower, "upper": upper}
    )
