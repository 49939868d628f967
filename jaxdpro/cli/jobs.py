"""A model's keys, checked for every slip that can be found before the first model is fitted."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxdpro._errors import InputError, check_choice, check_fraction, listed
from jaxdpro._options import EffectScale, Estimand, Options, check_draws, choices
from jaxdpro.cli import loading
from jaxdpro.cli.config import ModelKeys
from jaxdpro.data import frames
from jaxdpro.data.formula import parsing
from jaxdpro.inference.effects.augmentation import OutcomeModel
from jaxdpro.inference.margins import check_margin
from jaxdpro.models.base import Model

# A key that would be ignored without another, and keys that cannot go together.
_NEEDS = {
    "outcome": (
        "trim",
        "outcome_model",
        "outcome_formula",
        "outcome_predicted",
        "scale",
        "censoring",
        "shift_margin",
    ),
    "refine": ("max_terms", "holdout"),
    "predicted": ("folds",),
}
_BY_ROW = {"weights", "clusters", "strata", "groups", "counts", "trials", "time", "location"}
_EXCLUDES = {
    "by": (
        "diagnose",
        "outcome",
        "marginal_effects",
        "refine",
        "predicted",
        "families",
        "confidence_set",
        "margin",
        "share",
    ),
    "shift_margin": ("outcome_model", "outcome_formula", "outcome_predicted"),
    "outcome_predicted": ("outcome_model", "outcome_formula"),
    "predicted": (
        "model",
        "penalty",
        "marginal_effects",
        "refine",
        "groups",
        "counts",
        "trials",
        "starts",
        "fixed",
        "first_step",
        "confidence_set",
    ),
}


@dataclasses.dataclass(frozen=True)
class Job:
    keys: ModelKeys
    model: Model
    outcome_model: OutcomeModel
    of_fit: dict[str, Any]
    of_test: dict[str, Any]

    @property
    def name(self) -> str:
        return self.keys.name or ("predictions" if self.keys.predicted else self.keys.model)

    @property
    def seed(self) -> int:
        return Options.among(self.of_test).seed

    @property
    def n_boot(self) -> int:
        return Options.among(self.of_test).n_boot

    @property
    def tests_fitted_values(self) -> bool:
        """The kernel "propensity" is the paper's, on the fitted values. A diagnosis looks at x."""
        return self.of_test.get("kernel") == "propensity"

    def of_diagnosis(self, *unused: str) -> dict[str, Any]:
        """The test's options for a diagnosis or a refinement, less the `unused` ones."""
        options = {**self.of_test, "families": self.keys.test_options().get("families")}
        if self.tests_fitted_values:
            unused = (*unused, "kernel")
        return {name: value for name, value in options.items() if name not in unused}


def _penalty(text: str | None) -> Any:
    name, _, strength = (text or "").partition(":")
    try:
        return (name, float(strength)) if strength else text
    except ValueError as error:
        raise InputError(f"The penalty {text!r} must be like ridge:0.01 or lasso:0.01.") from error


def _refuse_clashes(keys: ModelKeys) -> None:
    given = {key for key, value in keys.model_dump(exclude_defaults=True).items() if value != []}
    for needed, others in _NEEDS.items():
        stray = [key for key in others if key in given]
        if stray and needed not in given:
            raise InputError(f"`{stray[0]}` has no effect without `{needed}`.")
    if "families" in given and not (keys.diagnose or keys.refine or keys.misfit):
        raise InputError("`families` has no effect without `diagnose`, `refine` or `misfit`.")
    if given & {"margin", "share"} and not keys.equivalence:
        raise InputError("`margin` and `share` have no effect without `equivalence`.")
    if "shift_margin" in given and (keys.estimand == "qte" or not keys.shift):
        raise InputError('`shift_margin` has no effect without `shift`, which "qte" does not have.')
    for first, others in _EXCLUDES.items():
        clashing = [key for key in others if key in given]
        if clashing and first in given:
            way_out = ", or use `filter`" if first == "by" else ""
            raise InputError(f"`{first}` cannot go with `{clashing[0]}`. Leave one out{way_out}.")


def _outcome_model(keys: ModelKeys, base: Path) -> OutcomeModel:
    name = keys.outcome_model
    formula = keys.outcome_formula
    if name is None:
        return keys.outcome_predicted or formula
    if formula is None and ".py" not in name and not set(name).isdisjoint("~+("):
        return name
    model = loading.read_model(name, keys.tau, base)
    return model if formula is None else (model, formula)


def checked_job(keys: ModelKeys, frame: pd.DataFrame, base: Path) -> Job:
    settings = keys.model_dump(include={"distribution", "lower", "upper"}, exclude_defaults=True)
    model = loading.read_model(keys.model, keys.tau, base, **settings)
    options = loading.with_kernel(keys.test_options(), base)
    Options(**options)
    check_draws(keys.effects_n_boot, 0)
    check_margin(keys.margin)
    check_margin(keys.shift_margin)
    check_fraction("share", keys.share)
    check_choice("estimand", keys.estimand, choices(Estimand))
    check_choice("scale", keys.scale, choices(EffectScale))
    if keys.censoring is not None:
        parsing.parse(keys.censoring, frame, outcome="~" in keys.censoring)
    used = parsing.parse(keys.formula, frame).columns
    predicted = [keys.predicted] if isinstance(keys.predicted, str) else keys.predicted or []
    by_row = jax.tree.leaves([keys.model_dump(include=_BY_ROW), keys.outcome, keys.folds])
    for name in filter(None, (*by_row, *predicted, *(keys.outcome_predicted or []))):
        frames.column(frame, name)
    if keys.outcome and frames.find(frame, keys.outcome) in used:
        raise InputError(f"The outcome {keys.outcome!r} is also in the formula. Take it out.")
    _refuse_clashes(keys)
    of_fit = keys.model_dump(
        include=_BY_ROW | {"order", "serial", "reach", "latlon", "starts", "fixed"}
    )
    of_fit["penalty"] = _penalty(keys.penalty)
    options.pop("families", None)
    options["condition_on"] = keys.condition_on
    return Job(keys, model, _outcome_model(keys, base), of_fit, options)


def check_first_steps(jobs: list[Job]) -> None:
    """A `first_step` is the name of one earlier model, which is fitted on all rows together."""
    for place, job in enumerate(jobs):
        earlier = [other.name for other in jobs[:place] if not other.keys.by]
        name = job.keys.first_step
        if name is not None and earlier.count(name) != 1:
            raise InputError(
                f"`first_step` must be the name of just one earlier model, not {name!r}. Those "
                f"before {job.name!r} are: {listed(earlier) or 'none'}."
            )
