"""A fit as the library itself sees it. `Fit` is its public face."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import PyTree

from jaxdpro._errors import InputError, warn
from jaxdpro._status import Status
from jaxdpro.core.equations import Sampling
from jaxdpro.data.design import Design, Predictions
from jaxdpro.data.later import LaterInput
from jaxdpro.data.treatment import Level, no_order
from jaxdpro.fitting import notes as wording
from jaxdpro.fitting.covariance import sandwich
from jaxdpro.fitting.estimate import Estimate, of_predictions
from jaxdpro.fitting.indexing import refuse_reads_past_the_end
from jaxdpro.fitting.labels import parameter_labels
from jaxdpro.fitting.leakage import prediction_notes
from jaxdpro.fitting.optimizers import check_optimizer
from jaxdpro.fitting.penalties import (
    Penalty,
    PenaltyChoice,
    PenaltyRule,
    read_penalty,
)
from jaxdpro.fitting.problem import Sample, padded_sample
from jaxdpro.fitting.running import solved
from jaxdpro.fitting.steps import check_steps
from jaxdpro.fitting.widening import widening_of
from jaxdpro.models.base import Model
from jaxdpro.models.bound import Binding, BoundModel, at_masses, bind
from jaxdpro.models.contract import has_distribution
from jaxdpro.models.glm import Coefficients
from jaxdpro.models.offsets import with_offset
from jaxdpro.models.parameters import as_parameters, flatten, unflatten
from jaxdpro.report.guide import CROSS_FITTED, NEVER_EXACT
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.memory import require_memory
from jaxdpro.runtime.padding import padded_size


class Reported(NamedTuple):
    """The coefficients that a fit shows, where θ is only their free part."""

    coefficients: Coefficients
    names: list[str]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How θ is obtained: enough to obtain it again on other rows.

    Attributes:
        theta: if given, it is used as it is.
        source: the outside estimator that gave `theta`.
        family, given_penalty: the user's own arguments, from which a wider model can be made.
    """

    binding: Binding
    theta: PyTree
    optimizer: optax.GradientTransformation | None
    penalty: PenaltyRule
    source: str | None
    reported: Reported | None = None
    family: Model | None = None
    given_penalty: PenaltyChoice = None


def _given_theta(theta: PyTree, template: PyTree) -> PyTree:
    """`theta` in the template's structure, given in that structure or as one flat vector."""
    given = as_parameters(theta, "theta")
    shapes = jax.tree.map(np.shape, template)
    is_flat = isinstance(given, np.ndarray) and given.ndim <= 1
    if jax.tree.map(np.shape, given) != shapes and not (
        is_flat and given.size == flatten(template).size
    ):
        raise InputError(
            f"`theta` must have shapes {shapes}, not {jax.tree.map(np.shape, given)}. "
            "The model's docstring gives its layout."
        )
    return unflatten(flatten(given), template)


def make_recipe(
    model: Model,
    design: Design,
    *,
    theta: PyTree = None,
    optimizer: Any = None,
    penalty: Any = None,
    source: str | None = None,
) -> Recipe:
    """Check the user's arguments against the data, and trace every function among them."""
    if model.outcome == "ordered" and not design.has_order:
        raise no_order(design.outcome, design.levels, repr(model))
    if model.linear_indexes and not design.encoder.intercept:
        raise InputError(f"{model!r} always has an intercept. Take `0 +` or `- 1` out.")
    if has_distribution(model) and np.ptp(jax.tree.leaves(design.y)[0]) == 0:
        raise InputError(f"There is nothing to test: {design.outcome!r} has only one value.")
    encoder, family = design.encoder, copy.copy(model)
    if encoder.offset and (source is None or model.linear_indexes):  # an adapter's index adds it
        model = with_offset(model)
    binding = bind(model, design.y, design.columns, design.levels, encoder.layout)
    rule = read_penalty(penalty, binding)
    check_optimizer(optimizer, rule, binding)
    given = None if theta is None else _given_theta(theta, binding.init)
    return Recipe(binding, given, optimizer, rule, source, None, family, penalty)


@dataclasses.dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its data and its estimate. `sample`, `sampling` and `estimate` have padded rows."""

    recipe: Recipe
    design: Design
    sample: Sample
    sampling: Sampling
    penalty: Penalty
    estimate: Estimate
    names: Sequence[str]
    loglik: float | None
    notes: tuple[str, ...]

    @property
    def model(self) -> BoundModel:
        return self.recipe.binding.model

    @property
    def all_notes(self) -> tuple[str, ...]:
        """The warnings, and what a reader of any result should know without being warned."""
        if (predictions := self.design.predictions) is None:
            return self.notes
        return (*self.notes, NEVER_EXACT, *[CROSS_FITTED] * bool(predictions.folds))

    @functools.cached_property
    def has_aliased_columns(self) -> bool:
        design = self.design
        return bool(wording.aliased_columns(design.regressors, design.encoder.intercept).any())

    @functools.cached_property
    def sandwich(self) -> tuple[np.ndarray, np.ndarray]:
        """θ's covariance, and which parameters the data determine. NaN where there is none."""
        size = len(self.names)
        is_smooth = self.penalty.l1 is None and not self.recipe.penalty.unknown
        if not (is_smooth and self.estimate.at_optimum and size):
            return np.full((size, size), np.nan), np.zeros(size, bool)
        found, clustered = self.estimate, self.design.clusters is not None
        wider = widening_of(self.recipe.binding, len(self.sample.x), self.penalty)
        arguments = wider.arguments(found.theta, self.sample, self.penalty)
        arguments += (wider.equations(found.equations), found.polynomials, clustered)
        with float64_scope():
            matrix, determined = jax.device_get(sandwich(wider.model, *arguments))
        return wider.picked(wider.picked(matrix).T).T, wider.picked(determined)

    def identification(self) -> dict[str, Any]:
        """GMM's instruments and first stage, which is left out if they span the Jacobian."""
        if (strength := self.estimate.first_stage) is None:
            return {}
        named = ["1", *self.design.columns, *wording.added_instruments(self.estimate, self.design)]
        own = self.recipe.binding.instruments_name
        statistics = {"first-stage F": strength.statistic, "effective F": strength.effective}
        finite = {name: float(value) for name, value in statistics.items() if np.isfinite(value)}
        return {"instruments": named if own is None else [own], **finite}

    def facts(self, control: Level | None = None) -> dict[str, Any]:
        """What every result made from this fit says about it."""
        design = self.design
        facts = {
            "model": self.recipe.source or self.recipe.binding.name,
            "formula": design.formula,
            **design.treatment_facts(control),
            "rows": design.n,
            "rows dropped": len(design.rows.index) - design.n or None,
            "weighted": design.weights is not None or None,
            "clusters": design.cluster_count,
            "penalty": self.recipe.penalty.name(design.n),
            "cross-fitted in": wording.folds_of(design),
            "theta": None if self.recipe.theta is None else "given",
            **self.identification(),
        }
        return {name: value for name, value in facts.items() if value is not None}

    def beside(self, later: LaterInput) -> "Fitted":
        """The same fit with a later input's notes, less the rows on which that is missing."""
        again = self
        if not later.keep.all():
            recipe = self.recipe
            if recipe.source and self.estimate.at_optimum and not recipe.penalty.unknown:
                start = dataclasses.replace(recipe.binding, init=recipe.theta)
                recipe = dataclasses.replace(recipe, binding=start, theta=None)
            how = "fitted again on" if recipe.theta is None else "kept at its given theta for"
            then = [] if self.design.predictions else [f"The model was {how} the rest."]
            note = " ".join([*later.dropped, *then])
            again = fit_design(recipe, self.design.keeping(later.keep, [note]))
        notes = tuple(dict.fromkeys([*again.notes, *later.notes]))
        warn(note for note in notes if note not in self.notes)
        return again if notes == again.notes else dataclasses.replace(again, notes=notes)


def _of_predictions(recipe: Recipe, design: Design, given: Predictions) -> Fitted:
    sample = padded_sample(design.y, given.values, design.unit_weights, design.clusters)
    result, sampling = of_predictions(sample, bool(design.levels)), design.sampling(len(sample.x))
    unweighted = result._replace(probabilities=None)  # no coefficient can run off
    doubts = wording.doubt_notes(recipe.binding.model, unweighted, design, sample, sampling, [])
    notes, loglik = (*design.notes, *prediction_notes(design, given), *doubts), None
    if design.levels and (own := given.values[np.arange(design.n), design.y]).all():
        loglik = float((np.log(own) * (1 if design.weights is None else design.weights)).sum())
    return Fitted(recipe, design, sample, sampling, Penalty(), result, [], loglik, notes)


@float64_scope()
def fit_design(recipe: Recipe, design: Design) -> Fitted:
    """Estimate θ, or raise why not. It leaves warning the user to its caller."""
    if design.predictions is not None:
        return _of_predictions(recipe, design, design.predictions)
    binding, given = recipe.binding, recipe.theta is not None
    model, size = binding.model, len(binding.parameter_names)
    design = dataclasses.replace(design, y=at_masses(design.y, binding.masses))
    wording.refuse_too_few_rows(size, design.n)
    penalty, rows = recipe.penalty.for_rows(design.n), padded_size(design.n)
    computed = widening_of(binding, rows, penalty, recipe.optimizer).parameters
    require_memory(
        40.0 * rows * computed * binding.equations,
        f"Differentiating {size:,} parameters on {design.n:,} rows",
        "Use fewer parameters, or a sample of the rows.",
    )
    aliased = wording.aliased_columns(design.regressors, design.encoder.intercept)
    aliased = np.pad(aliased, (0, int(design.encoder.offset)))
    zeroed = model.linear_indexes and not given and not penalty.active
    x = np.where(aliased, 0.0, design.x) if zeroed and aliased.any() else design.x
    sample = padded_sample(design.y, x, design.unit_weights, design.clusters)
    refuse_reads_past_the_end(binding, sample)
    result = solved(binding, sample, penalty, recipe.optimizer, recipe.theta)
    names = parameter_labels(binding, result, sample)
    may_be_a_step = result.status == Status.OK or Status.FLAT <= result.status <= max(Status)
    saturated = check_steps(model, result.theta, sample, names) if may_be_a_step else []
    wording.raise_failure(model, result, design, saturated)
    sampling = design.sampling(len(sample.x))
    notes = (
        *design.notes,
        *saturated,
        *wording.column_notes(design, aliased, zeroed),
        *wording.doubt_notes(model, result, design, sample, sampling, names),
        *wording.source_notes(recipe.source, recipe.penalty.unknown, result),
    )
    loglik = None
    if result.losses is not None:
        weights = np.ones(design.n) if design.weights is None else design.weights
        loglik = binding.log_likelihood(np.asarray(result.losses)[: design.n], design.y, weights)
    return Fitted(recipe, design, sample, sampling, penalty, result, names, loglik, notes)
