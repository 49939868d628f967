"""A fit as the library itself sees it, and the steps that make one. `Fit` is its public face."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import REASONS, FitError, InputError, Status, warn
from jaxdpro.core.moments import Sampling
from jaxdpro.data.design import Design, LaterInput
from jaxdpro.data.outcomes import Level, no_order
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
    check_optimizer,
    parameter_labels,
    refuse_reads_past_the_end,
)
from jaxdpro.fitting.checks.steps import check_steps, with_steps
from jaxdpro.fitting.concentration import concentrated, restored, with_offset_column
from jaxdpro.fitting.estimate import Estimate, System, given_on
from jaxdpro.fitting.panels import informative, roles_in
from jaxdpro.fitting.penalties import Penalty, PenaltyChoice, PenaltyRule, read_penalty
from jaxdpro.fitting.running import covariance_of, require_memory_to_fit, solved
from jaxdpro.fitting.solver import Sample, padded_sample
from jaxdpro.fitting.starts import Starts, read_starts
from jaxdpro.models.base import Model, OfX, has_distribution, sees_groups
from jaxdpro.models.binding import BoundModel, at_masses, bind, holding, with_offset
from jaxdpro.models.families.panels import family_for
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import FIRST_STEP, Layout, as_parameters, flatten, unflatten
from jaxdpro.runtime.arrays import pad_zeros
from jaxdpro.runtime.compiling import float64_scope, tuned_jit


class Coefficients(NamedTuple):
    """A linear index's coefficients, where they are not the parameters that were estimated."""

    shift: np.ndarray
    matrix: Float[np.ndarray, "coefficients p"]

    def of(self, theta: PyTree) -> PyTree:
        return self.shift + (self.matrix @ theta).reshape(self.shift.shape)


class Reported(NamedTuple):
    """The coefficients that a fit shows, where θ is only their free part."""

    coefficients: Coefficients
    names: list[str]


@dataclasses.dataclass(frozen=True)
class Estimation:
    """How θ is obtained: enough to obtain it again on other rows.

    Attributes:
        given_penalty: the user's own argument, from which a wider model's penalty can be made.
        theta: if given, it is used as it is.
        source: the outside estimator that gave `theta`.
        starts: further ones, as `read_starts` gives them.
        first_step: the influence function of a first step's estimate, on the fit's rows.
    """

    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyRule = dataclasses.field(default_factory=PenaltyRule)
    given_penalty: PenaltyChoice = None
    theta: PyTree = None
    source: str | None = None
    reported: Reported | None = None
    starts: np.ndarray | None = None
    first_step: np.ndarray | None = None


def _given_theta(theta: PyTree, template: PyTree, what: str) -> PyTree:
    """`theta` in the template's structure, given in that structure or as one flat vector."""
    given = as_parameters(theta, what)
    shapes = jax.tree.map(np.shape, template)
    is_flat = isinstance(given, np.ndarray) and given.ndim <= 1
    if jax.tree.map(np.shape, given) != shapes and not (
        is_flat and given.size == flatten(template).size
    ):
        raise InputError(
            f"`{what}` must have shapes {shapes}, not {jax.tree.map(np.shape, given)}. "
            "The model's docstring gives its layout."
        )
    return unflatten(flatten(given), template)


def _with_first_step(model: BoundModel, what: str, theta: PyTree) -> PyTree:
    """A user's values for the model's own parameters, beside any first step's estimate."""
    if not model.first_step:
        return _given_theta(theta, model.init, what)
    return {
        **_given_theta(theta, own_part(model, model.init), what),
        FIRST_STEP: model.init[FIRST_STEP],
    }


def own_part(model: BoundModel, theta: PyTree) -> PyTree:
    """θ without any first step's estimate."""
    return {k: v for k, v in theta.items() if k != FIRST_STEP} if model.first_step else theta


class Choices(NamedTuple):
    """The arguments of `fit` that say how θ is found. `first_step` is that step's θ."""

    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    starts: Starts = 1
    fixed: PyTree = None
    first_step: PyTree = None


def refuse_stray_groups(family: Model, groups: object) -> None:
    if groups is not None and not sees_groups(family):
        raise InputError(
            f"`groups` is for a GroupMoments, and {family!r} sees one row at a time. For rows that "
            "are correlated, use `clusters`."
        )


@float64_scope()
def set_up(
    family: Model,
    y: PyTree,
    x: np.ndarray,
    columns: Sequence[str],
    levels: Sequence[Level],
    layout: Layout | None,
    choices: Choices,
    lengths: tuple[int, ...] = (),
) -> tuple[BoundModel, Estimation]:
    """Check a model and its arguments against some data, and trace every function among them.

    A single fit and a batch both start here. `lengths` are those to which any groups are padded.
    """
    model = bind(family, y, columns, levels, layout, lengths, choices.first_step)
    model = holding(model, choices.fixed)
    refuse_too_few_rows(len(model.parameter_names), len(x))
    if not model.built_in:
        refuse_reads_past_the_end(model, y, x)
    rule = read_penalty(choices.penalty, model)
    if choices.optimizer is not None:
        check_optimizer(choices.optimizer, rule, model)

    def flat_start(start: PyTree) -> np.ndarray:
        return flatten(_with_first_step(model, "starts", start))

    starts = read_starts(choices.starts, flat_start, len(model.held))
    return model, Estimation(choices.optimizer, rule, choices.penalty, starts=starts)


def _groups_of(design: Design) -> tuple[Buckets, np.ndarray]:
    """The buckets of a model that sees groups, and each row's group."""
    codes = np.zeros(design.n, int) if design.groups is None else design.groups
    buckets = Buckets.covering([codes])
    # Units that never change are dropped, so their number differs between like data sets.
    return (buckets if design.absorption is None else buckets.rounded_up()), codes


def set_up_for(
    design: Design,
    family: Model,
    choices: Choices | None = None,
    *,
    theta: PyTree = None,
    source: str | None = None,
) -> tuple[BoundModel, Estimation]:
    """`set_up` for a design, which may have an offset, and for a θ that may be given."""
    encoder = design.encoder
    absorbs = design.absorption is not None
    in_parts = absorbs or bool(encoder.endogenous)
    if in_parts:
        family = family_for(family, roles_in(design), encoder.offset)
    if family.outcome == "ordered" and not design.has_order:
        raise no_order(design.outcome, design.levels, repr(family))
    if family.linear_indexes and not encoder.intercept:
        raise InputError(f"{family!r} always has an intercept. Take `0 +` or `- 1` out.")
    if has_distribution(family) and np.ptp(jax.tree.leaves(design.y)[0]) == 0:
        raise InputError(f"There is nothing to test: {design.outcome!r} has only one value.")
    has_own_offset = in_parts or (source is not None and not family.linear_indexes)
    if encoder.offset and not has_own_offset:
        family = with_offset(family)
    model, estimation = set_up(
        family,
        design.y,
        with_offset_column(design.x, encoder.offset or not absorbs),
        design.columns + ["(effects)"] * (absorbs and not encoder.offset),
        design.levels,
        encoder.layout,
        choices or Choices(),
        _groups_of(design)[0].lengths if sees_groups(family) else (),
    )
    given = None if theta is None else _with_first_step(model, "theta", theta)
    reported = None
    if absorbs and model.linear_indexes:  # the effects hold the intercept
        names = model.parameter_names[1:]
        reported = Reported(Coefficients(np.zeros(len(names)), np.eye(len(names) + 1)[1:]), names)
    return model, dataclasses.replace(estimation, theta=given, source=source, reported=reported)


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its data and its estimate. `sample`, `sampling` and `estimate` have padded rows.

    An adapter whose fit is of another kind overrides what differs.

    Attributes:
        notes: the warnings that the fit raised.
        within: under absorbed effects, the demeaned columns and an offset that holds the effects.
        title: what a summary calls it.
        rounding: how far its probabilities may have been moved before they reached us.
        effect_caveats: what the draws of its treatment effects leave out.
    """

    model: BoundModel
    estimation: Estimation
    design: Design
    sample: Sample
    estimate: Estimate
    names: Sequence[str]
    loglik: float | None
    notes: tuple[str, ...]
    within: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    title: ClassVar[str] = "Fit"
    rounding: ClassVar[float] = 0.0
    effect_caveats: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        """The fields and the covariance, so that a loaded fit's table needs no function."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"sandwich": self.sandwich}

    @functools.cached_property
    def sampling(self) -> Sampling:
        return self.design.sampling(len(self.sample.x))

    @functools.cached_property
    @float64_scope()
    def system(self) -> System | None:
        """The estimate's. One from a pickle of format 1 lacks the instruments that it is given."""
        system = self.estimate.system
        if system is None or system.given is not None:
            return system
        return system._replace(given=jax.device_get(given_on(self.model, self.sample.x)))

    @property
    def own(self) -> Bool[np.ndarray, " p"]:
        """Which of the flat θ are the model's own, and not a first step's."""
        return ~np.isin(np.arange(len(self.names)), self.model.first_step)

    @property
    def borrows(self) -> bool:
        """Whether its influence function may hold another estimator's error."""
        return bool(self.model.first_step)

    @property
    def folds(self) -> str | None:
        """In words, how many folds its predictions were cross-fitted in."""
        return None

    @property
    def penalty(self) -> Penalty:
        return self.estimation.penalty.for_rows(self.design.n)

    @property
    def all_notes(self) -> tuple[str, ...]:
        """The warnings, and what a reader of any result should know without being warned."""
        return self.notes

    @functools.cached_property
    def has_aliased_columns(self) -> bool:
        return bool(aliased_in(self.design, self.model_x).any())

    @property
    def model_x(self) -> np.ndarray:
        """The rows in use as the model's functions take them."""
        return self.design.x if self.within is None else self.within

    @functools.cached_property
    def sandwich(self) -> tuple[np.ndarray, np.ndarray]:
        """θ's covariance, and which parameters the data determine. NaN where there is none."""
        size = len(self.names)
        is_smooth = self.penalty.l1 is None and not self.estimation.penalty.unknown
        if not (is_smooth and self.estimate.at_optimum and size):
            return np.full((size, size), np.nan), np.zeros(size, bool)
        matrix, determined = covariance_of(
            self.model, self.estimate, self.sample, self.penalty, self.sampling.dependence
        )
        design = self.design
        if design.absorption is not None:
            # Effects that are shared by clusters shrink the residuals, which their sums miss.
            spent = design.absorption.levels_across(np.asarray(design.dependence.units))
            matrix = matrix * design.n / max(design.n - spent, 1)
        return matrix, determined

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
        if (strength := self.estimate.first_stage) is None:
            return {}
        exogenous = self.design.columns if self.model.given is None else ["what is given"]
        named = ["1", *exogenous, *added_instruments(self.estimate, self.design)]
        own = self.model.instruments_name
        statistics = {"first-stage F": strength.statistic, "effective F": strength.effective}
        finite = {name: float(v) for name, v in statistics.items() if np.isfinite(float(v))}
        sides: dict[str, Any] = {"instruments": named if own is None else [own]}
        if (encoder := self.design.encoder).endogenous:
            places = {"endogenous": encoder.endogenous, "instruments": encoder.excluded}
            sides = {side: [encoder.columns[j] for j in at] for side, at in places.items()}
        return {**sides, **finite, **self._hansen()}

    def _hansen(self) -> dict[str, Any]:
        """Hansen's test of the over-identifying restrictions, of which there may be none."""
        if self.estimate.hansen is None:
            return {}
        from scipy.special import chdtrc

        statistic, freedom = np.asarray(self.estimate.hansen).tolist()
        return {
            "weighting": "optimal",
            "Hansen's J": statistic if freedom else 0.0,
            "J degrees of freedom": round(freedom),
            "J p-value": float(chdtrc(freedom, statistic)) if freedom else np.nan,
        }

    def estimation_facts(self) -> dict[str, Any]:
        """What `fit` was told about the series and the parameters, and what it found by search."""
        model = self.model
        groups = self.design.groups
        series = "one series" if groups is None or not groups.any() else int(groups.max()) + 1
        starts = self.estimation.starts
        absorption = self.design.absorption
        strata = self.design.dependence.stratum_count
        facts = {
            "strata": None if strata is None else int(strata),
            **({} if absorption is None else absorption.facts),
            "groups": series if model.sees_groups and absorption is None else None,
            "serial": self.design.dependence.lag,
            "first step": f"{len(model.first_step):,} parameter(s)" if model.first_step else None,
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
            "rows": design.n,
            "rows dropped": len(design.rows.index) - design.n or None,
            "weighted": design.weights is not None or None,
            "clusters": design.cluster_count,
            **self.estimation_facts(),
            "penalty": self.estimation.penalty.name(design.n),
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
        """The fit on some of its rows, with a note that starts with `why`."""
        model = self.model
        estimation = self.estimation
        absorbs = self.design.absorption is not None
        if (model.sees_groups and not absorbs) or model.first_step:
            raise InputError(
                f"{why} A fit with groups or a first step cannot be repeated on the rest. Drop "
                "those rows from the data, and fit it again."
            )
        is_adopted = estimation.source and estimation.theta is not None
        if is_adopted and self.estimate.at_optimum and not estimation.penalty.unknown:
            model = dataclasses.replace(model, init=estimation.theta)
            estimation = dataclasses.replace(estimation, theta=None)
        how = "fitted again on" if estimation.theta is None else "kept at its given theta for"
        design = self.design.keeping(keep, [f"{why} The model was {how} the rest."])
        if model.sees_groups:  # they now have other lengths
            model, _ = set_up_for(design, model.family)
        return fit_design(model, estimation, design)


_concentrated = tuned_jit(concentrated, static=("model",), runs_once=True)
_restored = tuned_jit(restored, static=("model",), runs_once=True)


@float64_scope()
def fit_design(model: BoundModel, estimation: Estimation, design: Design) -> Fitted:
    """Estimate θ, or raise why not. It leaves warning the user to its caller."""
    design = dataclasses.replace(design, y=at_masses(design.y, model.masses))
    refuse_too_few_rows(len(model.parameter_names), design.n)
    require_memory_to_fit(model, design.n)
    penalty = estimation.penalty.for_rows(design.n)
    absorption = design.absorption
    x = with_offset_column(design.x, design.encoder.offset or absorption is None)
    sample = given = padded_sample(design.y, x, design.unit_weights)
    if absorption is not None:
        factors = absorption.factors(len(sample.x))
        within = jax.device_get(_concentrated(model, given, factors))
        if not within.settled:
            raise FitError(REASONS[Status.EFFECTS_NOT_FOUND])
        sample = sample._replace(x=within.x)
    aliased = aliased_in(design, np.asarray(sample.x))
    is_linear = model.linear_indexes or absorption is not None or bool(design.encoder.endogenous)
    zeroed = is_linear and estimation.theta is None and not penalty.active
    on_columns = list(column_notes(design, aliased, zeroed))
    refuse_unidentified(design, aliased, [*on_columns, *design.notes])
    if zeroed and aliased.any():
        in_use = ~np.pad(aliased, (0, x.shape[1] - len(aliased)))
        sample = sample._replace(x=np.where(in_use, sample.x, 0.0))
    sampling = design.sampling(len(sample.x))
    if model.instruments is not None:
        sample = sample._replace(dependence=sampling.dependence)
    if estimation.first_step is not None:
        sample = sample._replace(first_step=pad_zeros(estimation.first_step, len(sample.x)))
    if model.sees_groups:
        buckets, codes = _groups_of(design)
        sample = sample._replace(groups=buckets.places(codes))
        check_groups(model, sample._replace(dependence=sampling.dependence))

    def solution(model: BoundModel) -> Estimate:
        return solved(
            model, sample, penalty, estimation.optimizer, estimation.theta, estimation.starts
        )

    model = with_steps(model, model.init, sample, at_start=True)
    result = solution(model)
    if (stepped := with_steps(model, result.theta, sample, at_start=False)) is not model:
        model = stepped
        result = solution(model)
    names: Sequence[str] = model.parameter_names
    saturated = []
    if not model.built_in:
        names = parameter_labels(model, result.theta, result.equations.scores, sample)
        if result.status == Status.OK or Status.FLAT <= result.status <= max(Status):
            saturated = check_steps(model, result.theta, sample, names)
    raise_failure(model, result, design, saturated)
    demeaned = None
    if absorption is not None:
        result, offset = jax.device_get(_restored(model, result, given, factors, within))
        demeaned = np.column_stack([within.x[:, :-1], offset])[: design.n]
    notes = (
        *design.notes,
        *saturated,
        *on_columns,
        *doubt_notes(model, result, design, sample, sampling, names),
        *source_notes(estimation.source, estimation.penalty.unknown, result),
    )
    loglik = None
    if result.losses is not None:
        weights = np.ones(design.n) if design.weights is None else design.weights
        losses = np.asarray(result.losses)[: design.n]
        loglik = model.family.log_likelihood(losses, design.y, weights)
    return Fitted(model, estimation, design, sample, result, names, loglik, notes, within=demeaned)
