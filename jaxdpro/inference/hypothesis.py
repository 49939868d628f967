"""From an estimate to a hypothesis, and from that to statistics. Every test takes these steps.

They take NumPy arrays or traced ones. Where the host leaves out a column, a traced program makes it
zero, which no kernel can tell apart.
"""

import dataclasses
import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdpro._errors import InputError, Status
from jaxdpro._options import Options
from jaxdpro.core.bootstrap import Execution
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.moments import FittedEquations, centred
from jaxdpro.core.profiling import Profiling
from jaxdpro.core.statistic import PartialSums, Statistics, run_usual_test, strongest
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.inference.conditioning import ConditioningSet, may_be_endogenous, separated
from jaxdpro.inference.dummies import of_large_factors
from jaxdpro.inference.oblique import made_oblique
from jaxdpro.inference.selection import Selection
from jaxdpro.inference.variances import with_variances
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.runtime.arrays import AnyArray, fetched, may_hold, namespace_of, only_columns, static
from jaxdpro.runtime.compiling import tuned_jit

# What is conditioned on: the model's own columns or what it is given, the caller's variables, the
# fitted values, or the indexes.
Conditioner = Literal["x", "chosen", "fitted", "indexes"]
# Probabilities are kept this far from 0 and 1, so that their log odds are finite.
_LEAST_PROBABILITY = 1e-12
# G clusters have 2^(G - 1) distinct draws, and a test at 5% needs 20.
_LEAST_FREEDOM = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Question:
    """What is asked of an estimate. It is the same for all data sets of one shape."""

    selection: Selection
    sets: tuple[ConditioningSet, ...] = static()
    on: Conditioner = static()
    oblique: bool = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tested:
    """The equations of one conditioning set.

    Attributes:
        values: of its variables. On the host they may leave out the padding.
        holds_x: whether the model's indexes are functions of them.
        left_out: the variables that the kernel does not see.
        places: of its equations among all that are tested.
        names: of its variables, where a result needs them.
        apart: whether the equations are so unlike that the test is of the `strongest`.
    """

    hypothesis: FittedEquations
    values: Float[AnyArray, "rows d"]
    holds_x: Bool[AnyArray, ""] | bool
    left_out: Bool[AnyArray, " d"]
    places: tuple[int, ...] = static()
    names: tuple[str, ...] = static(())
    apart: bool = static(False)

    @property
    def copies(self) -> Float[AnyArray, " rows"]:
        """How many observations with these equations each row is."""
        return self.hypothesis.sampling.copies[: len(self.values)]

    @property
    def in_use(self) -> np.ndarray | slice:
        """On the host, the rows that have these equations."""
        return slice(None) if self.copies.all() else np.asarray(self.copies) > 0

    def points(self, values: Float[AnyArray, "rows k"], standardize: bool) -> Any:
        """Some columns centred over its rows, and zero on any others."""
        points = centred(values, self.copies, standardize)
        if may_hold(~self.copies.all()):
            return points * (self.copies > 0)[:, None]
        return points

    def kernel_points(self, standardize: bool) -> Float[Any, "rows d"]:
        points = self.points(self.values, standardize)
        return only_columns(points.any(0) & ~self.left_out, points)


class Hypothesis(NamedTuple):
    """E[e | x] = 0 for all the tested equations, and its part for each conditioning set."""

    whole: FittedEquations
    parts: list[Tested]

    @property
    def status(self) -> Any:
        xp = namespace_of(self)
        is_defined = xp.stack([xp.isfinite(part.values).all() for part in self.parts]).all()
        status = xp.where(is_defined, Status.OK.value, Status.NO_CONDITIONING.value)
        return xp.where(self.has_too_few_clusters, Status.FEW_CLUSTERS.value, status)

    @property
    def has_too_few_clusters(self) -> Any:
        return self.whole.sampling.dependence.freedom < _LEAST_FREEDOM


@functools.partial(tuned_jit, static=("index",), runs_once=True)
def _indexes_at(index: Any, theta: Any, x: jax.Array, at_zero: jax.Array) -> jax.Array:
    return jax.vmap(index, (None, 0))(theta, x * ~at_zero)


def own_indexes(
    model: BoundModel, data: Data, found: Optimum, dummies: Bool[AnyArray, " d"] | None = None
) -> AnyArray | None:
    """The model's indexes without any offset, effects or `dummies`, which depend on outcomes."""
    at_zero = np.zeros(data.roles.columns, bool) if dummies is None else dummies
    at_zero = namespace_of(at_zero).append(at_zero, np.ones(int(data.roles.offset), bool))
    if model.index is None or not may_hold(at_zero.any()):
        return found.indexes
    x = data.sample(model).x
    at_zero = namespace_of(at_zero).pad(at_zero, (0, x.shape[1] - len(at_zero)))
    return fetched(_indexes_at(model.index, found.theta, x, at_zero))


def _fitted_values(found: Optimum) -> AnyArray:
    """As columns. Of probabilities that sum to 1, the first says nothing new."""
    if found.probabilities is not None:
        return found.probabilities[:, 1:]
    if found.fitted is None:
        raise InputError("kernel='propensity' needs fitted values, which Moments does not have.")
    return found.fitted.reshape(len(found.fitted), -1)


def link_values(found: Optimum, indexes: AnyArray | None) -> AnyArray:
    """What the link acts on: the declared indexes, or else the fitted values or their log odds."""
    if indexes is not None:
        return indexes
    if found.fitted is None:
        return found.equations.residuals[:, :0]
    if found.probabilities is None:
        return _fitted_values(found)
    chances = _fitted_values(found).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return namespace_of(chances).log(chances / (1 - chances))


def tested_indexes(
    model: BoundModel, data: Data, found: Optimum, equations: FittedEquations
) -> Float[Any, "n indexes"]:
    """The values of the link, as these equations see them."""
    dummies = None if model.sees_groups else of_large_factors(data.regressors, equations)
    return link_values(found, own_indexes(model, data, found, dummies))


def link_points(
    model: BoundModel, data: Data, found: Optimum, equations: FittedEquations
) -> Float[Any, "n indexes"]:
    """Those of the `tested_indexes` that are finite and vary. A distribution may have no mean."""
    present = data.sampling.present > 0
    indexes = tested_indexes(model, data, found, equations)
    xp = namespace_of(indexes)
    indexes = xp.where(present[:, None], indexes, 0)
    indexes = only_columns(xp.isfinite(indexes).all(0), indexes)
    return only_columns(centred(indexes, present, True).any(0), indexes)


@dataclasses.dataclass(frozen=True)
class ResidualsOf:
    """A model's ρ of the whole sample. A diagnosis stores it as its model, which can be pickled."""

    model: BoundModel

    def __call__(self, *arguments: Any) -> Any:
        return self.model.residuals(*arguments)


def selected(
    model: BoundModel, data: Data, found: Optimum, selection: Selection, oblique: bool
) -> FittedEquations:
    """The equations that are tested, with their weights and their instruments."""
    of_model = found.equations
    if model.sees_sample and not has_random_intercept(model.family):  # which profiles nothing
        arguments = (data.closed_over, found.theta, *data.sample(model)[:2])
        picks = np.eye(model.equations)
        profiling = Profiling(arguments, data.sampling.row_weights, picks, ResidualsOf(model))
        of_model = of_model._replace(profiling=profiling)
    equations = selection.hypothesis(of_model, data.sampling, data.y, found.probabilities)
    if oblique:
        equations = made_oblique(equations, found.variances)
    return dataclasses.replace(
        equations, carries_error=data.carries_error, has_splines=bool(data.curved)
    )


def _standardized(columns: AnyArray, equations: FittedEquations) -> AnyArray:
    """Those that are no dummies of a large factor, on all rows."""
    points = centred(columns, equations.sampling.copies[: len(columns)], True)
    return namespace_of(points).nan_to_num(points) * ~of_large_factors(columns, equations)


def hypothesis(
    model: BoundModel,
    data: Data,
    found: Optimum,
    question: Question,
    variables: Float[AnyArray, "rows d"] | None = None,
) -> Hypothesis:
    """What the question asks of an estimate. The `variables` are any that were chosen."""
    whole = selected(model, data, found, question.selection, question.oblique)
    if question.on == "indexes":
        variables = tested_indexes(model, data, found, whole)
    elif question.on == "fitted" and (data.roles.offset or data.factors is not None):
        # An offset and estimated effects depend on the outcomes, and so do the fitted values then.
        variables = link_values(found, own_indexes(model, data, found))
    elif question.on == "fitted":
        variables = _fitted_values(found)
    elif variables is None:
        variables = data.covariates
    strict = may_be_endogenous(model, question.on == "chosen")
    system = found.system
    sets = question.sets
    whole, parts, hold_x = separated(whole, model, system, sets, variables, data.regressors, strict)

    def tested(own: ConditioningSet, part: FittedEquations, holds_x: Any) -> Tested:
        values = own.values(system, variables, part.present > 0)
        left_out = of_large_factors(values, part, question.on == "chosen")

        def covariates() -> AnyArray:
            """What the variance may follow: the model's own columns and index, if exogenous."""
            if system is not None or strict:
                return _standardized(values, part)
            xp = namespace_of(data, found)
            link = xp.nan_to_num(tested_indexes(model, data, found, part), posinf=0, neginf=0)
            return _standardized(xp.hstack([data.covariates, link]), part)

        part = with_variances(part, found.variances, covariates)
        places = own.equations if len(sets) > 1 else tuple(range(len(whole.equation_weights)))
        return Tested(part, values, holds_x, left_out, places, apart=bool(model.second_equation))

    return Hypothesis(whole, list(map(tested, sets, parts, hold_x)))


def unless_constant(statistics: Statistics, points: AnyArray) -> Statistics:
    """A set in which nothing varies has no statistic."""
    xp = namespace_of(statistics.draws, points)
    varies = points.any()
    parts, draws, informative = (xp.where(varies, v, xp.zeros_like(v)) for v in statistics[:3])
    return Statistics(parts, draws, informative, statistics.computation)


def test(part: Tested, kernel: Kernel, execution: Execution, options: Options) -> Statistics:
    """One conditioning set's statistic and draws. Those of a whole hypothesis are `summed`."""
    points = part.kernel_points(options.standardize)
    equations = dataclasses.replace(part.hypothesis, conditioning=points)
    count = len(part.places)
    sums = None
    if part.apart:
        sums = PartialSums(np.zeros(count, int), np.eye(count), np.zeros(count, bool))
    found = run_usual_test(equations, [kernel], execution, options.n_boot, options.calibrate, sums)
    return unless_constant(strongest(found) if part.apart else found, points)
