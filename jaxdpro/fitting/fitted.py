"""A fit as the library itself sees it, and the steps that make one. `Fit` is its public face."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import REASONS, FitError, InputError, Status, warn
from jaxdpro.core.moments import Sampling
from jaxdpro.data.design import Design, LaterInput
from jaxdpro.data.outcomes import Level
from jaxdpro.fitting.checks.columns import aliased_in, column_notes, refuse_unidentified
from jaxdpro.fitting.checks.doubts import (
    added_instruments,
    doubt_notes,
    raise_failure,
    refuse_too_few_rows,
    source_notes,
)
from jaxdpro.fitting.checks.functions import (
    check_groups,
    parameter_labels,
)
from jaxdpro.fitting.checks.overidentification import overidentification
from jaxdpro.fitting.checks.samples import check_sample
from jaxdpro.fitting.checks.steps import check_steps, with_steps
from jaxdpro.fitting.covariance import Covariance, covariance, sensitivity_if_any
from jaxdpro.fitting.estimate import Data, estimate, working_sample
from jaxdpro.fitting.estimators.influence import Sensitivity
from jaxdpro.fitting.first_step import (
    StepOutputs,
    generated_columns,
    on_rows_of,
    places_of_first_step,
    regenerated,
)
from jaxdpro.fitting.optimum import Optimum, given_on, has_idle
from jaxdpro.fitting.panels import informative
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.running import require_memory_to_fit, sensitivity_of
from jaxdpro.fitting.setup import Choices, Estimation, groups_of, own_part, set_up_for
from jaxdpro.fitting.smoothness import notes_on_knots, with_smoothness
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import rescued
from jaxdpro.models.base import OfX
from jaxdpro.models.binding import BoundModel, at_masses, for_rows
from jaxdpro.models.families.means import log_likelihood_of
from jaxdpro.runtime.arrays import pad_repeat, padded_size
from jaxdpro.runtime.compiling import float64_scope


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its data and its estimate. `sample`, `sampling` and `estimate` have padded rows.

    An adapter whose fit is of another kind overrides what differs.

    Attributes:
        notes: the warnings that the fit raised.
        within: under absorbed effects, the demeaned columns and an offset that holds the effects.
        first: its first step.
        title: what a summary calls it.
        rounding: how far its probabilities may have been moved before they reached us.
        effect_caveats: what the draws of its treatment effects leave out.
    """

    model: BoundModel
    estimation: Estimation
    design: Design
    sample: Sample
    estimate: Optimum
    names: Sequence[str]
    loglik: float | None
    notes: tuple[str, ...]
    within: np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    first: "Fitted | None" = dataclasses.field(default=None, kw_only=True)

    title: ClassVar[str] = "Fit"
    rounding: ClassVar[float] = 0.0
    effect_caveats: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The fields and the covariance, so that a loaded fit's table needs no function."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"sandwich": tuple(self.sandwich)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, sandwich=Covariance(*state["sandwich"]))

    @functools.cached_property
    def data(self) -> Data:
        return dataclasses.replace(
            prepare(self.design, len(self.sample.x)),
            groups=self.sample.groups,
            first_step=self.sample.first_step,
            generated=self.sample.generated,
            carries_error=self.carries_error,
        )

    @property
    def sampling(self) -> Sampling:
        return self.data.sampling

    @functools.cached_property
    @float64_scope()
    def tested(self) -> Optimum:
        """The estimate. One from a pickle of format 1 lacks the instruments that it is given.

        They need the user's function, which the loader may not be able to run.
        """
        system = self.estimate.system
        if system is None or system.given is not None:
            return self.estimate
        given = jax.device_get(given_on(self.model, self.sample.x))
        return self.estimate._replace(system=system._replace(given=given))

    @property
    def own(self) -> Bool[np.ndarray, " p"]:
        """Which of the flat θ are the model's own, and not a first step's."""
        return ~np.isin(np.arange(len(self.names)), self.model.first_step)

    @property
    def carries_error(self) -> bool:
        """Whether its influence function may hold another estimator's error."""
        return bool(self.model.first_step) or self.sample.generated is not None

    @property
    def folds(self) -> str | None:
        """In words, how many folds its predictions were cross-fitted in."""
        return None

    @property
    def penalty(self) -> Penalty:
        return self.estimation.penalty.for_rows(self.design.observations)

    @property
    def all_notes(self) -> tuple[str, ...]:
        """The warnings, and what a reader of any result should know without being warned."""
        return self.notes

    @functools.cached_property
    def has_aliased_columns(self) -> bool:
        design = self.design
        found = aliased_in(design.roles, self.model_x, np.ones(design.n), design.encoder.curved)
        return bool(found.any())

    @property
    def model_x(self) -> np.ndarray:
        """The rows in use as the model's functions take them."""
        return self.design.x if self.within is None else self.within

    @functools.cached_property
    def sandwich(self) -> Covariance:
        """θ's covariance, without its influence function, which is as large as the data."""
        if self.estimation.covariance is not None:
            matrix = self.estimation.covariance
            freedom = np.full(len(matrix), 1.0 * self.design.dependence.freedom)
            return Covariance(matrix, np.isfinite(np.diag(matrix)), freedom)
        if self.estimation.penalty.unknown or not self.names:
            return Covariance.unknown(len(self.names))
        sensitivity = sensitivity_if_any(self.model, self.sample, self.estimate, self.penalty)
        return covariance(self.model, self.data, self.estimate, sensitivity)._replace(
            influence=None
        )

    @property
    def is_weak(self) -> bool:
        """Whether its instruments are too weak for the estimate to be normal."""
        return self.estimate.first_stage is not None and bool(self.estimate.first_stage.is_weak)

    @property
    def sensitivity(self) -> Sensitivity:
        return sensitivity_of(self.model, self.sample, self.estimate, self.penalty)

    @property
    def influence(self) -> Float[np.ndarray, "n p"]:
        """The estimate's influence function, on the padded rows."""
        return np.asarray(self.sensitivity.influence)

    @property
    def theta(self) -> PyTree:
        """A copy of the parameters, as a user sees them."""
        theta = own_part(self.model, self.estimate.theta)
        if self.estimation.reported is not None:
            theta = self.estimation.reported.coefficients.of(theta)
        return jax.tree.map(np.array, theta)

    @property
    def outputs(self) -> StepOutputs:
        """What a later step may take as regressors. A count's estimated effects allow none."""
        found = StepOutputs.of(self.model, self.estimate, self.design.n)
        if self.within is not None and (self.model.limits or self.model.sees_groups):
            return StepOutputs(*(part[:, :0] for part in found))
        return found

    def predictor(self) -> OfX:
        """The function that predicts for other rows."""
        if self.model.predict is None:
            raise InputError(
                f"{self.model.name} makes no predictions. Write the model as a Regression, or as a "
                "Model with `predict`."
            )
        return self.model.predict

    def own_advice(self, term: str | None) -> str | None:
        """Any advice that replaces a diagnosis's own, given the specific term that leads it."""
        return None

    def quality(self) -> dict[str, Any]:
        """Any usual measures of how well it predicts, which every result made from it shows."""
        return {}

    def identification(self) -> dict[str, Any]:
        """GMM's instruments and first stage, which is left out if they span the Jacobian."""
        strength = self.estimate.first_stage
        if strength is None:
            return {}
        exogenous = self.design.columns if self.model.given is None else ["what is given"]
        named = ["1", *exogenous, *added_instruments(self.estimate, self.design)]
        own = self.model.instruments_name
        statistics = {"first-stage F": strength.statistic, "effective F": strength.effective}
        finite = {name: float(v) for name, v in statistics.items() if np.isfinite(float(v))}
        sides: dict[str, Any] = {"instruments": named if own is None else [own]}
        encoder = self.design.encoder
        if encoder.endogenous:
            places = {"endogenous": encoder.endogenous, "instruments": encoder.excluded}
            sides = {side: [encoder.columns[j] for j in at] for side, at in places.items()}
        return {**sides, **finite, **self._hansen}

    @functools.cached_property
    def _hansen(self) -> dict[str, Any]:
        """Hansen's test of the over-identifying restrictions, where there is one."""
        from scipy.special import chdtrc

        facts = {}
        if self.estimate.hansen is not None:
            facts["weighting"] = "optimal"
            statistic, freedom = np.asarray(self.estimate.hansen).tolist()
        elif self.design.encoder.endogenous:
            statistic, freedom = overidentification(self.data, self.sample, self.estimate)
            if not freedom:
                return {}
        else:
            return {}
        return facts | {
            "Hansen's J": statistic if freedom else 0.0,
            "J degrees of freedom": round(freedom),
            "J p-value": float(chdtrc(freedom, statistic)) if freedom else np.nan,
        }

    def estimation_facts(self) -> dict[str, Any]:
        """What `fit` was told about the series and the parameters, and what it found by search."""
        model = self.model
        groups = self.design.groups
        series = "one series" if groups is None or not groups.any() else int(groups.max()) + 1
        has_groups = model.sees_groups or groups is not None
        starts = self.estimation.starts
        smoothness = self.estimation.penalty.smoothness
        absorption = self.design.absorption
        strata = self.design.dependence.stratum_count
        parts = self.design.dependence.parts
        clusters = [int(part.units.max()) + 1 for part in parts if part.is_clustered]
        carried = len(model.first_step)
        if self.sample.generated is not None:
            carried = self.sample.generated.variables.influence.shape[1]
        facts = {
            "counted from": None
            if self.design.counts is None
            else f"{self.design.rows_used:,} rows",
            "strata": None if strata is None else int(strata),
            **({} if absorption is None else absorption.facts),
            "groups": series if has_groups and absorption is None else None,
            "serial": self.design.dependence.lag,
            "periods": self.design.periods,
            "reach": self.design.dependence.reach,
            "clusters by dimension": clusters if len(self.design.dependence.parts) > 1 else None,
            "first step": f"{carried:,} parameter(s)" if carried else None,
            "effective parameters": smoothness
            and {name: round(value, 2) for name, value in smoothness.freedom.items()},
            "starts": None if starts is None else len(starts) + 1,
            "fixed": [self.names[j] for j in model.fixed] or None,
            "thresholds": [self.names[j] for j in model.thresholds] or None,
        }
        return {name: value for name, value in facts.items() if value is not None}

    def facts(self, control: Level | None = None) -> dict[str, Any]:
        """What every result made from this fit says about it."""
        design = self.design
        facts = {
            "model": self.estimation.source or self.model.name,
            "formula": design.formula,
            **design.treatment_facts(control),
            "rows": design.observations,
            "rows dropped": len(design.rows.index) - design.rows_used or None,
            "weighted": design.weights is not None or None,
            "clusters": design.cluster_count,
            **self.estimation_facts(),
            "penalty": self.estimation.penalty.name(design.observations),
            "cross-fitted in": self.folds,
            **self.quality(),
            "theta": None if self.estimation.theta is None else "given",
            **self.identification(),
        }
        return {name: value for name, value in facts.items() if value is not None}

    def usable(self, later: LaterInput) -> LaterInput:
        """A later input, less any rows that the effects fit exactly once its gaps are dropped."""
        if later.keep.all():
            return later
        keep, notes = informative(self.design, self.model.family, later.keep)
        values = later.values[keep[later.keep]]
        return later._replace(values=values, keep=keep, dropped=[*later.dropped, *notes])

    def with_input(self, later: LaterInput) -> "Fitted":
        """The same fit with a later input's notes, less the rows on which that is missing."""
        again = self if later.keep.all() else self.on_rows(later.keep, " ".join(later.dropped))
        notes = tuple(dict.fromkeys([*again.notes, *later.notes]))
        warn(note for note in notes if note not in self.notes)
        return again if notes == again.notes else dataclasses.replace(again, notes=notes)

    def on_rows(self, keep: np.ndarray, why: str) -> "Fitted":
        """The fit on some of its rows, with a note that starts with `why`, unless that is empty."""
        model = self.model
        estimation = self.estimation
        if (model.sees_groups and self.within is None) or (model.first_step and not self.first):
            raise InputError(
                f"{why} A fit with groups, or one that was stored without its first step, cannot "
                "be repeated on the rest. Drop those rows from the data, and fit it again."
            )
        is_adopted = estimation.source and estimation.theta is not None
        if estimation.covariance is not None:  # it was that of all the rows
            estimation = dataclasses.replace(estimation, covariance=np.nan * estimation.covariance)
        if is_adopted and self.estimate.at_optimum and not estimation.penalty.unknown:
            model = dataclasses.replace(model, init=estimation.theta)
            estimation = dataclasses.replace(estimation, theta=None)
        how = "fitted again on" if estimation.theta is None else "kept at its given theta for"
        notes = [f"{why} The model was {how} the rest."] if why else []
        design, first = self.both_steps_on(self.design, keep, notes)
        if model.sees_groups:  # they now have other lengths
            choices = Choices(fixed=model.marks(model.fixed))
            model, _ = set_up_for(design, model.family, choices)
        return fit_design(model, estimation, design, first)

    def both_steps_on(
        self, design: Design, keep: np.ndarray, notes: Sequence[str] = ()
    ) -> tuple[Design, "Fitted | None"]:
        """Some rows of a design that has this fit's, and any first step fitted again on those."""
        part = design.keeping(keep, notes)
        if self.first is None:
            return part, None
        kept = keep[places_of_first_step(self.first.design, design)]
        first = self.first.on_rows(kept, "")
        if self.sample.generated is None:
            return part, first
        rows = places_of_first_step(first.design, part)
        before = self.first.outputs.values[kept]
        variables = regenerated(part.encoder.variables, rows, before, first.outputs.values)
        encoder = dataclasses.replace(
            part.encoder, variables=variables, x=part.encoder.matrix(variables)
        )
        return dataclasses.replace(part, encoder=encoder), first

    def written_out(self) -> "Fitted":
        """The fit with a row for each observation, for what resamples, splits or searches them."""
        if self.design.counts is None:
            return self
        first = self.first and self.first.written_out()
        return fit_design(self.model, self.estimation, self.design.written_out(), first)


def prepare(design: Design, size: int) -> Data:
    """A design's arrays, padded to so many rows."""
    y, x = jax.tree.map(lambda leaf: pad_repeat(leaf, size), (design.y, design.x))
    factors = None if design.absorption is None else design.absorption.factors(size)
    return Data(y, x, design.sampling(size), design.roles, factors, curved=design.encoder.curved)


def _with_first_step(model: BoundModel, data: Data, design: Design, first: Fitted) -> Data:
    """The data with that step's influence function, and any columns that it has generated."""
    is_estimated = first.estimate.at_optimum and first.sandwich.determined.any()
    if not (first.own.any() and is_estimated):
        raise InputError(
            "`first_step` has no standard errors, so its error cannot be carried over. It has no "
            "parameters, or a lasso, or a given theta that is not its optimum."
        )
    places = places_of_first_step(first.design, design)
    influence = on_rows_of(len(data.x), places, first.influence)
    if not model.first_step:
        if first.model.sees_sample:
            raise InputError(
                f"A regressor that {first.model.name} has generated holds more than the error in "
                "its theta, so that cannot be carried over. Write both steps as one SampleMoments."
            )
        generated = generated_columns(model, first.design, first.outputs, influence, design)
        return dataclasses.replace(data, generated=generated)
    influence = influence[:, first.own]
    if first.estimation.reported is not None:
        influence = influence @ first.estimation.reported.coefficients.matrix.T
    return dataclasses.replace(data, first_step=influence)


@float64_scope()
def fit_design(
    model: BoundModel, estimation: Estimation, design: Design, first: Fitted | None = None
) -> Fitted:
    """Estimate θ after any `first` step, or raise why not. Its caller warns of the notes."""
    design = dataclasses.replace(design, y=at_masses(design.y, model.masses))
    unpenalized = len(model.parameter_names) - len(design.encoder.curved)
    refuse_too_few_rows(unpenalized, design.observations)
    require_memory_to_fit(model, design.n)
    data = prepare(design, padded_size(design.n))
    model = for_rows(model, len(data.x))
    if first is not None:
        data = _with_first_step(model, data, design, first)
    if model.sees_groups:
        buckets, codes = groups_of(design)
        data = dataclasses.replace(data, groups=buckets.places(codes))
    estimation = with_smoothness(model, estimation, design, data)
    smoothness = estimation.penalty.smoothness
    unused = np.isin(np.arange(len(design.columns)), smoothness.unused if smoothness else ())
    if unused.any():
        data = dataclasses.replace(data, x=data.x * ~unused)
    start = estimation.start(model, design.observations)
    if model.first_step and first is not None:
        start = start.after(first.theta)
    working = working_sample(model, data, start)
    if not working.settled:
        raise FitError(REASONS[Status.EFFECTS_NOT_FOUND])
    aliased = np.asarray(working.aliased)[: len(design.columns)]
    on_columns = list(column_notes(design, aliased, working.zeroed))
    refuse_unidentified(design, aliased, [*on_columns, *design.notes])
    sample = working.sample
    if model.sees_groups:
        check_groups(model, sample._replace(dependence=data.sampling.dependence))
    check_sample(model, sample)

    def estimate_of(model: BoundModel) -> Optimum:
        return rescued(lambda how: estimate(model, data, how, working)[0], start, has_idle)

    model = with_steps(model, model.init, sample, at_start=True)
    found = estimate_of(model)
    stepped = with_steps(model, found.theta, sample, at_start=False)
    if stepped is not model:
        model = stepped
        found = estimate_of(model)

    names: Sequence[str] = model.parameter_names
    saturated = []
    if not model.built_in:
        names = parameter_labels(model, found.theta, found.equations.scores, sample)
        if found.status == Status.OK or Status.FLAT <= found.status <= max(Status):
            saturated = check_steps(model, found.theta, sample, names)
    raise_failure(model, found, design, saturated)
    idle = smoothness.idle if smoothness else 0
    notes = (
        *design.notes,
        *saturated,
        *on_columns,
        *notes_on_knots(model, estimation, design),
        *doubt_notes(model, found, design, sample, data.sampling, names, idle),
        *source_notes(estimation, found),
    )
    within = None
    if found.offset is not None:
        within = np.column_stack([sample.x[:, :-1], found.offset])[: design.n]
    loglik = None
    if found.losses is not None:
        losses = np.asarray(found.losses)[: design.n]
        loglik = log_likelihood_of(model.family, losses, design.y, design.weights, design.counts)
    fields = (model, estimation, design, sample, found, names, loglik, notes)
    return Fitted(*fields, within=within, first=first)
