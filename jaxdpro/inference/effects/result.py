"""`treatment_effects`, and what it returns."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxdpro._errors import check_choice, check_fraction, warn
from jaxdpro._options import EffectScale, Estimand, check_draws
from jaxdpro.data.outcomes import Level
from jaxdpro.fitting.fit import Fit, inside
from jaxdpro.inference.effects.augmentation import OutcomeModel
from jaxdpro.inference.effects.overlap import Trim, balance_table
from jaxdpro.inference.effects.study import (
    EffectChoices,
    EffectStudy,
    study_of,
    usable_draws,
)
from jaxdpro.inference.effects.weighting import inverse_weights
from jaxdpro.report.guide import CAUSAL
from jaxdpro.report.render import Document, Table
from jaxdpro.report.summary import Summary
from jaxdpro.runtime.compiling import float64_scope

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES: dict[Estimand, str] = {
    "ate": "Average treatment effects",
    "att": "Average effects for the treated",
    "ato": "Average effects in the overlap population",
    "qte": "Quantile treatment effects",
}
AS_SCALE = {"difference": "", "ratio": ", as ratios", "odds_ratio": ", as odds ratios"}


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
        means: each level's weighted mean outcome, or its doubly robust one.
        by_level: those means with errors and intervals; for "qte", the quantiles.
        weights: on the data's row labels, 1 / P(level | x) times the estimand's tilt and any
            weights for sampling and censoring. A row that is trimmed or censored has 0.

    For "att" with three or more levels, each contrast has a population of its own. The last three
    then have the contrast as a further index, or as the weights' columns. In a result from a
    release that lacked them, they are None.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> effects = jd.treatment_effects(fit, "bweight", n_boot=199)
        >>> effects.balance.round(2)
          contrast covariate  before  after
        0   1 vs 0      mage   -0.39  -0.02
        1   1 vs 0      medu   -0.66  -0.09
        >>> weighted = births.assign(weight=effects.weights)  # for a model of your own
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
    means: pd.Series | None = None
    by_level: pd.DataFrame | None = None
    weights: pd.Series | pd.DataFrame | None = None

    def plot(self, kind: Literal["balance", "overlap"] = "balance") -> "Figure":
        """A check on the weights.

        Args:
            kind: covariate "balance" before and after weighting, or "overlap" of the probabilities.

        Returns:
            A Matplotlib figure.

        Example:
            >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
            >>> effects = jd.treatment_effects(fit, "bweight", n_boot=199)
            >>> effects.plot("overlap").savefig("overlap.pdf")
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
        estimand = self._options["estimand"]
        scale = AS_SCALE[self._options.get("scale", "difference")]
        caption = "Each level's quantiles" if estimand == "qte" else "Each level's mean"
        return Document(
            f"{_TITLES[estimand]} on {self._facts['outcome']}{scale}",
            CAUSAL,
            {**self._facts, "failed draws": f"{self.n_failed:,} of {self._options['n_boot']:,}"},
            [
                Table(f"Effects, with {coverage} percentile intervals", self.table.reset_index()),
                *([] if self.by_level is None else [Table(caption, self.by_level.reset_index())]),
                Table("Overlap and effective sample size", self.overlap),
                Table("Balance: largest absolute standardised difference", worst.round(3)),
            ],
            self._options,
            self._notes,
        )

    def _values(self) -> dict[str, Any]:
        return {
            "table": self.table.reset_index(),
            **({} if self.by_level is None else {"by_level": self.by_level.reset_index()}),
            "n_failed": self.n_failed,
            "n_trimmed": self.n_trimmed,
            "overlap": self.overlap,
            "balance": self.balance,
            "details": self._facts,
            "options": self._options,
            "notes": self._notes,
        }


def _by_level(study: EffectStudy, of_arms: pd.DataFrame) -> pd.DataFrame:
    """From a row for each arm of each effect to one for each level, and any tau or population."""
    task = study.task
    levels = study.fitted.design.levels
    taus = task.taus.tolist() if study.estimand == "qte" else [None]
    labels = pd.DataFrame(
        {"contrast": name, "level": task.reference if is_reference else t, "tau": tau}
        for is_reference in (False, True)
        for name, t in zip(study.contrasts, task.others, strict=True)
        for tau in taus
    )
    order = ["contrast"] * study.has_several_populations + ["level"]
    keys = [*order, "tau"] if study.estimand == "qte" else order
    labels = labels[keys].drop_duplicates().sort_values(order, kind="stable")
    labels["level"] = [levels[t] for t in labels["level"]]
    return labels.join(of_arms).set_index(keys)


def _means(study: EffectStudy) -> pd.Series:
    if study.estimand == "qte":
        study = study._replace(choices=study.choices._replace(estimand="ate"))
    return _by_level(study, pd.DataFrame({"mean": study.arms().ravel()}))["mean"]


def _weights(study: EffectStudy) -> pd.Series | pd.DataFrame:
    design = study.fitted.design
    task = study.task
    sampling = np.ones(design.n) if design.weights is None else design.weights
    weights = inverse_weights(
        study.probabilities, design.y, sampling * study.counted, task.others, study.estimand
    )
    if not study.has_several_populations:
        return pd.Series(weights[0], design.rows.labels, name="weight")
    is_compared = (design.y == task.others[:, None]) | (design.y == task.reference)
    return pd.DataFrame((weights * is_compared).T, design.rows.labels, study.contrasts)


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
    scale: EffectScale = "difference",
    censoring: Fit | None = None,
) -> Effects:
    """Estimate each level's effect against a reference, with weights normalised within levels.

        effect = Σ wᵢ yᵢ / Σ wᵢ at the level, less the same at the reference;  wᵢ = 1 / P(Tᵢ | xᵢ)

    The bootstrap follows the fit's dependence. Each draw refits the models and trims anew.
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
            one; or a pair (model, formula). Or a learner's cross-fitted predictions under each
            level: columns, a list or a dict of them, or DoubleML's `predictions`.
        scale: "difference"; "ratio", such as a risk ratio; or "odds_ratio".
        censoring: a binary fit, on the same rows, of whether the outcome is seen. Those that have
            it are also weighted by 1 / P(seen | x). The rest may have a missing outcome.

    Returns:
        The effects, each level's mean, the weights, and tables of overlap and balance.

    References:
        Several levels: Cattaneo (2010), <https://doi.org/10.1016/j.jeconom.2009.09.023>.

        Overlap weights: Li and Li (2019), <https://doi.org/10.1214/19-AOAS1282>.

        Quantiles: Firpo (2007), <https://doi.org/10.1111/j.1468-0262.2007.00738.x>.

        Trimming: Crump and others (2009), <https://doi.org/10.1093/biomet/asn055>.

        Doubly robust: Robins, Rotnitzky and Zhao (1994),
        <https://doi.org/10.1080/01621459.1994.10476818>.

        Strata: Rao and Wu (1988), <https://doi.org/10.1080/01621459.1988.10478591>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> jd.treatment_effects(fit, "bweight", n_boot=199).table.round()
                  estimate  std_error  lower  upper
        contrast
        1 vs 0      -278.0       27.0 -335.0 -224.0
        >>> risk = jd.treatment_effects(fit, "lbweight", scale="ratio", n_boot=199)
        >>> risk.table.round(1)
                  estimate  std_error  lower  upper
        contrast
        1 vs 0         2.8        0.5    2.0    3.7
    """
    check_draws(n_boot, seed)
    alpha = check_fraction("alpha", alpha)
    choices = EffectChoices(estimand, reference, tau, trim, outcome_model, scale, censoring)
    study = study_of(inside(fit).written_out(), outcome, choices)
    fitted = study.fitted
    design = fitted.design
    arms = study.arms()
    estimates = study.compared(arms)
    of_arms = study.draws(n_boot, seed)
    draws = study.combined(estimates, study.compared(of_arms))
    usable, failures = usable_draws(draws)

    of_arms = study.combined(arms.ravel(), of_arms.reshape(-1, n_boot, arms.size))
    freedoms = study.freedoms()
    by_arm = study.intervals(arms.ravel(), of_arms[usable], freedoms[1:].ravel(), alpha)
    possible = np.append(study.outcome.values, of_arms[usable])
    by_arm[["lower", "upper"]] = by_arm[["lower", "upper"]].clip(possible.min(), possible.max())
    table = study.intervals(estimates, draws[usable], freedoms[0], alpha, scale != "difference")
    before = study.arm_weights(np.ones_like(study.probabilities), design.unit_weights)
    after = study.arm_weights(study.probabilities, design.unit_weights * study.counted)
    overlap, doubts = study.overlap()
    warn([*doubts, *failures])
    return Effects(
        table.set_index(study.labels),
        draws[usable],
        int((~usable).sum()),
        overlap,
        balance_table(design, study.contrasts, before, after),
        study.facts(),
        study.options(n_boot, seed, alpha),
        (*fitted.notes, *doubts, *failures, *study.caveats()),
        design.y,
        design.levels,
        study.probabilities,
        int((~study.kept).sum()),
        _means(study),
        _by_level(study, by_arm),
        _weights(study),
    )
