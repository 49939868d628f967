"""`effect_shift`, and what it returns."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, check_fraction, warn
from jaxdpro._options import EffectScale, Estimand, check_draws
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.inference.effects.learning import learnt_outcome
from jaxdpro.inference.effects.overlap import Trim
from jaxdpro.inference.effects.result import AS_SCALE
from jaxdpro.inference.effects.study import EffectChoices, study_of, usable_draws
from jaxdpro.report.guide import UNSEEN_SHIFT
from jaxdpro.report.render import Document, Table, to_precision
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope


def shift_in_words(row: Mapping[Any, float]) -> str:
    """A shift and its interval, as in "3 (-5 to 11)"."""
    values = [row[name] for name in ("shift", "lower", "upper")]
    return "{} ({} to {})".format(*to_precision(values, (values[2] - values[1]) / 2))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class EffectShift(Summary):
    """How far a propensity score's misfit moves the weighted effect.

    Attributes:
        table: for each contrast, the weighted `effect`, its `shift`, and the shift's `lower` and
            `upper` ends. The effect less the shift is free of the misfit.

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

    def _verdict(self) -> str:
        shifts = [
            shift_in_words(row) + (f" for {contrast}" if len(self.table) > 1 else "")
            for contrast, row in self.table.to_dict("index").items()
        ]
        outcome = self._facts["outcome"]
        return f"The misfit moves the effect on {outcome} by {', and by '.join(shifts)}."

    def _document(self) -> Document:
        coverage = f"{100 * (1 - self._options['alpha']):g}%"
        effects = "Effects" + AS_SCALE[self._options.get("scale", "difference")]
        table = Table(
            f"{effects}, and their shifts with {coverage} intervals", self.table.reset_index()
        )
        title = f"Shift of the effect on {self._facts['outcome']}"
        return Document(title, self._verdict(), self._facts, [table], self._options, self._notes)

    def _values(self) -> dict[str, Any]:
        return {
            "table": self.table.reset_index(),
            "verdict": self._verdict(),
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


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
    table = plain.intervals(effects - corrected, draws[usable], plain.freedoms()[0], alpha)
    table = (
        table.set_index(plain.labels).rename(columns={"estimate": "shift"}).assign(effect=effects)
    )
    _, doubts = plain.overlap()
    warn([*doubts, *failures])
    return EffectShift(
        table[["effect", "shift", "lower", "upper"]],
        studies[1].facts(),
        plain.options(n_boot, seed, alpha),
        (*plain.fitted.notes, *doubts, *failures, *plain.caveats(), UNSEEN_SHIFT),
    )
