"""`effect_shift`, and what it returns."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction, check_one_sided, warn
from jaxdpro._options import EffectScale, Estimand, check_draws
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.inference.effects.learning import learnt_outcome
from jaxdpro.inference.effects.overlap import Trim
from jaxdpro.inference.effects.result import AS_SCALE
from jaxdpro.inference.effects.study import EffectChoices, study_of, usable_draws
from jaxdpro.inference.margins import Verdict, check_margin, on_the_margin, verdict_on
from jaxdpro.report.guide import UNSEEN_SHIFT
from jaxdpro.report.render import Document, Table, to_precision
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope

_WORST_FIRST: tuple[Verdict, ...] = ("beyond", "undecided", "within")


def shift_in_words(row: Mapping[Any, float]) -> str:
    """A shift and its interval, as in "3 (-5 to 11)"."""
    values = [row[name] for name in ("shift", "lower", "upper")]
    return "{} ({} to {})".format(*to_precision(values, (values[2] - values[1]) / 2))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EffectShift(Summary):
    """How far a propensity score's misfit moves the weighted effect.

    Attributes:
        table: for each contrast, the weighted `effect`, its `shift`, and the shift's `lower` and
            `upper` ends. The effect less the shift is free of the misfit. With a margin it also has
            each contrast's `verdict`.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> table = jd.effect_shift(fit, "bweight", n_boot=199).table
        >>> (table["effect"] - table["shift"]).round().to_dict()  # in grams, free of the misfit
        {'1 vs 0': -269.0}
    """

    table: pd.DataFrame
    _facts: Mapping[str, Any]
    _options: Mapping[str, Any]
    _notes: tuple[str, ...]

    @property
    def verdict(self) -> Verdict | None:
        """Whether the shifts are "within" the margin, "beyond" it, or "undecided"; None without.

        One that is beyond decides it, and otherwise one that is undecided.
        """
        if "verdict" not in self.table:
            return None
        return next(v for v in _WORST_FIRST if v in set(self.table["verdict"]))

    def _sentence(self) -> str:
        shifts = [
            shift_in_words(row) + (f" for {contrast}" if len(self.table) > 1 else "")
            for contrast, row in self.table.to_dict("index").items()
        ]
        outcome = self._facts["outcome"]
        moved = f"The misfit moves the effect on {outcome} by {', and by '.join(shifts)}."
        return f"{moved} {shift_on_the_margin(self)}".strip()

    def _document(self) -> Document:
        coverage = f"{100 * (1 - self._options['alpha']):g}%"
        effects = "Effects" + AS_SCALE[self._options.get("scale", "difference")]
        table = Table(
            f"{effects}, and their shifts with {coverage} intervals", self.table.reset_index()
        )
        title = f"Shift of the effect on {self._facts['outcome']}"
        return Document(title, self._sentence(), self._facts, [table], self._options, self._notes)

    def _values(self) -> dict[str, Any]:
        return {
            "table": self.table.reset_index(),
            "verdict": self._sentence(),
            **({} if self.verdict is None else {"on_the_margin": self.verdict}),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def shift_on_the_margin(result: EffectShift) -> str:
    """The verdict as a sentence, which is empty if there is no margin."""
    return on_the_margin("the shift", result.verdict, result._options.get("margin"))


@float64_scope()
def effect_shift(
    fit: Fit,
    outcome: Any,
    *,
    estimand: Estimand = "ate",
    n_boot: int = 999,
    seed: int = 0,
    alpha: float = 0.05,
    reference: Any = None,
    trim: Trim = None,
    scale: EffectScale = "difference",
    censoring: Fit | None = None,
    margin: float | None = None,
) -> EffectShift:
    """Does the score's misfit matter? Estimate the bias that it leaves in the weighted effect.

        shift = the weighted effect - a doubly robust one, with a flexible model of the outcome

    That model is learnt from the score's own columns: curves, steps and products enter if they
    predict the outcome or the score's residuals. Both effects are refitted on the same resamples.
    The shift cannot show a confounder that the score lacks, or a pattern that both models miss.

    Args:
        fit: a fitted propensity score.
        outcome: a column name or an array, which is not a covariate.
        estimand: "ate", "att" or "ato".
        n_boot, seed, alpha, reference, trim, scale, censoring: as for `treatment_effects`.
        margin: the largest shift that does not matter, in the effect's units. A shift is within it
            by two one-sided tests at the level alpha, and beyond it if its whole interval is.

    Returns:
        Each effect and its shift, with a two-sided interval.

    References:
        Doubly robust: Robins, Rotnitzky and Zhao (1994),
        <https://doi.org/10.1080/01621459.1994.10476818>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.effect_shift(fit, "bweight", n_boot=199).table.round()
                  effect  shift  lower  upper
        contrast
        1 vs 0    -278.0   -9.0  -26.0    8.0
    """
    check_draws(n_boot, seed)
    alpha = check_fraction("alpha", alpha)
    margin = check_margin(margin)
    if margin is not None:
        check_one_sided(alpha)
    if estimand == "qte":
        raise InputError('effect_shift learns a model of the mean, so it cannot serve "qte".')
    choices = EffectChoices(estimand, reference, 0.5, trim, None, scale, censoring)
    plain = study_of(inside(fit).written_out(), outcome, choices)
    studies = (plain, plain.doubly_robust(learnt_outcome(plain.fitted, plain.outcome)))
    effects, corrected = (study.compared(study.arms()) for study in studies)
    with np.errstate(invalid="ignore"):  # two infinite ratios have no difference
        draws = np.subtract(*(study.compared(study.draws(n_boot, seed)) for study in studies))
    draws = plain.combined(effects - corrected, draws)
    usable, failures = usable_draws(draws)
    intervals = functools.partial(
        plain.intervals, effects - corrected, draws[usable], plain.freedoms()[0]
    )
    table = intervals(alpha).set_index(plain.labels).rename(columns={"estimate": "shift"})
    table = table.assign(effect=effects)[["effect", "shift", "lower", "upper"]]
    options = plain.options(n_boot, seed, alpha)
    if margin is not None:
        most = intervals(2 * alpha)[["lower", "upper"]].abs().max(axis=1, skipna=False)
        least = np.maximum(table["lower"], -table["upper"])
        table["verdict"] = [verdict_on(*bounds, margin) for bounds in zip(least, most, strict=True)]
        options["margin"] = margin
    _, doubts = plain.overlap()
    warn([*doubts, *failures])
    return EffectShift(
        table,
        studies[1].facts(),
        options,
        (*plain.fitted.notes, *doubts, *failures, *plain.caveats(), UNSEEN_SHIFT),
    )
