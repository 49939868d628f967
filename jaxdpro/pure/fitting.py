"""`core.fit`: the default fit, as a pure function."""

import contextlib
import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxdpro import _limits
from jaxdpro._errors import InputError, Status, check_count, reasons_with
from jaxdpro._options import (
    ProjectionName,
)
from jaxdpro._pickles import pickled
from jaxdpro.fitting.checks.doubts import refuse_too_few_rows
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.penalties import PenaltyChoice, read_penalty
from jaxdpro.fitting.setup import Choices
from jaxdpro.fitting.starts import Starts
from jaxdpro.inference.conditioning import ConditioningSet, conditioning_sets
from jaxdpro.models.base import Model, TreatmentModel, has_levels, require_model, sees_groups
from jaxdpro.models.binding import BoundModel, with_functions
from jaxdpro.models.groups import Buckets
from jaxdpro.models.methods import functions_of
from jaxdpro.models.pytrees import Layout, as_parameters
from jaxdpro.models.samples import OfSample
from jaxdpro.pure.arrays import (
    Arrays,
    Coding,
    Extent,
    coded,
    group_codes,
    in_use,
    read_arrays,
    roles_of,
)
from jaxdpro.pure.probes import keeping_tracers, probe_of, stand_in, standing_in
from jaxdpro.pure.scope import compiled, in_callers_precision, in_own_scope
from jaxdpro.pure.steps import Earlier, FitStep, arranged, column_names, step_for, system_near_start
from jaxdpro.runtime.arrays import AnyArray, is_traced, static, where_chosen
from jaxdpro.runtime.checking import first_failure


class Skeleton(NamedTuple):
    """What a test must know of a model before it has any values.

    Attributes:
        sets: the conditioning sets by default.
        sets_by_rows: those under variables that the test is told to condition on.
    """

    model: BoundModel
    projection: ProjectionName
    equations: tuple[str, ...]
    sets: tuple[ConditioningSet, ...]
    sets_by_rows: tuple[ConditioningSet, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """What `core.fit` returns, and `core.spec_test` takes. It is a pytree.

    Attributes:
        theta: the parameters, in the structure of `Fit.theta`. They are NaN if the fit failed.
        std_errors: theirs, in the same structure, as `Fit.table` has them.
        df: the degrees of freedom of those errors. They are infinite where z is normal.
        converged: whether θ is usable.
        status: 0, or a number for why it is not, which `reasons` puts into words.

    Example:
        >>> y, x = sample(jax.random.key(0))
        >>> estimate = jd.core.fit(jd.Logit(), x[:, 0] > 0, x)
        >>> print(estimate.converged, estimate.reasons[int(estimate.status)][:19])
        False Complete separation
    """

    theta: PyTree
    std_errors: PyTree
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    _data: Data
    _found: Optimum
    _as_first_step: Earlier
    _skeleton: Skeleton = static()
    df: PyTree = None

    @property
    def reasons(self) -> dict[int, str]:
        """A sentence for each status but 0."""
        reasons = reasons_with(self._skeleton.model.fault_messages)
        return {int(status): reason for status, reason in reasons.items()}

    def __repr__(self) -> str:
        shown = ("theta", "std_errors", "converged", "status")
        return f"Estimate({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return pickled(Estimate, *(getattr(self, field.name) for field in dataclasses.fields(self)))


def _level_count(model: Model, arrays: Arrays, layout: Layout | None, levels: int | None) -> int:
    """A treatment's number of levels: as given, as its model says, or as the outcome shows."""
    if not has_levels(model):
        if levels is not None:
            raise InputError("`levels` is for a treatment, and this model has none.")
        return 0
    if levels is not None:
        check_count("levels", levels, 2, _limits.TREATMENT_LEVELS)
        return int(levels)
    columns = arrays.x.shape[1]
    few, more = (as_parameters(model.initial(columns, count)) for count in (2, 3))
    if jax.tree.map(np.shape, few) == jax.tree.map(np.shape, more):
        row: PyTree = np.zeros(columns)
        row = row if layout is None or model.linear_indexes else layout.unflatten(row)
        with contextlib.suppress(Exception):  # binding the model will say what is wrong with it
            return jax.eval_shape(cast(TreatmentModel, model).probabilities, few, row).size
        return 2
    if is_traced(arrays.y):
        raise InputError(
            f"The shape of the parameters of {model!r} depends on the number of levels, which a "
            "traced y does not show. Pass it, as in levels=3."
        )
    return int(np.clip(np.nanmax(arrays.y) + 1, 2, _limits.TREATMENT_LEVELS))


def _buckets(n: int, groups: AnyArray | None, size: int | None, count: int | None) -> Buckets:
    """Room for the groups: as much as the keywords say, or else as the labels need."""
    if groups is None:
        return Buckets((n,), (1,))
    if size is None and count is None and not is_traced(groups):
        return Buckets.covering([group_codes(np.ones(n, bool), groups)])
    if size is None:
        raise InputError(
            "`groups` that are traced do not show their sizes. Pass the most rows in a group as "
            "`group_size`, and unless all have that many, the number of groups as `n_groups`."
        )
    check_count("group_size", size, 1, n)
    count = -(-n // size) if count is None else count
    check_count("n_groups", count, 1, n)
    return Buckets((int(size),), (int(count),))


def _sets_of(step: FitStep, mild: Arrays, wild: Arrays) -> list[tuple[ConditioningSet, ...]]:
    """The conditioning sets by default, and under chosen variables."""
    system = system_near_start(step, mild)
    of_wild = system_near_start(step, wild)
    if system is not None and of_wild is not None:
        system = system._replace(has=of_wild.has)
    x = np.asarray(mild.x)
    names = column_names(x.shape[1])
    return [conditioning_sets(step.model, system, x, names, chosen) for chosen in (False, True)]


def _with_tracers(step: FitStep, choices: Choices) -> FitStep:
    """The step with the tracers that its functions close over, in place of their stand-ins."""
    model = step.model
    with keeping_tracers():
        functions = functions_of(model.family, model.row, model.levels, model.layout)
        penalty = read_penalty(choices.penalty, model).for_rows(1)
    start = dataclasses.replace(step.start, penalty=penalty)
    if not start.is_given:
        init = as_parameters(model.family.initial(step.arrangement.roles.columns, model.levels))
        start = dataclasses.replace(start, theta=init)
    return dataclasses.replace(step, start=start, model=with_functions(model, functions))


def _on_present_rows(arrays: Arrays) -> Arrays:
    """The arrays with the values of a row in use on each that is not, which may then be NaN."""
    present = in_use(arrays)
    y, x, offset = jax.tree.map(
        lambda leaf: where_chosen(present, leaf, leaf[present.argmax()]),
        (arrays.y, arrays.x, arrays.offset),
    )
    return arrays._replace(y=y, x=x, offset=offset)


def _fitted(skeleton: Skeleton, step: FitStep, arrays: Arrays, first: Earlier | None) -> Estimate:
    model = step.model
    arrays, is_good = coded(_on_present_rows(arrays), Coding(tuple(range(model.levels))))
    # A NaN could stall a decomposition.
    arrays = jax.tree.map(lambda leaf: jnp.where(is_good, leaf, jnp.ones_like(leaf)), arrays)
    done = step(arrays, first)
    status = first_failure(~is_good * Status.BAD_DATA.value, done.found.status)
    done = dataclasses.replace(done, found=done.found._replace(status=status))
    theta, errors, freedom = done.shown
    data = done.data
    if isinstance(model.residuals, OfSample):
        data = dataclasses.replace(data, closed_over=model.residuals.tracers)
    inner = (data, done.finite, done.as_first_step, skeleton)
    return Estimate(theta, errors, status == 0, status, *inner, freedom)


class _Sizes(NamedTuple):
    """The keywords that fix shapes."""

    extent: Extent
    levels: int | None
    group_size: int | None
    n_groups: int | None
    n_periods: int | None


def _fit_arrays(
    model: Model, given: Arrays, choices: Choices, first: Earlier | None, sizes: _Sizes
) -> Estimate:
    """Set the model up on values that stand in for any tracers, and fit it to the real ones."""
    arrays, layout = read_arrays(given, has_levels(model), axes=1)
    levels = tuple(range(_level_count(model, arrays, layout, sizes.levels)))
    family, arrangement = arranged(model, arrays, roles_of(arrays), levels, sizes.extent)
    if sees_groups(family):
        buckets = _buckets(len(arrays.x), arrays.groups, sizes.group_size, sizes.n_groups)
        arrangement = arrangement._replace(buckets=buckets)
    if arrays.time is not None and arrangement.periods is None:
        if sizes.n_periods is None:
            raise InputError(
                "A traced `time` does not show how many values it has. Pass `n_periods`."
            )
        check_count("n_periods", sizes.n_periods, 1, len(arrays.x))
        arrangement = arrangement._replace(periods=int(sizes.n_periods))
    mild, wild = (
        probe_of(arrays, family, arrangement, levels, is_wild) for is_wild in (False, True)
    )
    if first is not None:
        choices = choices._replace(first_step=jax.tree.map(stand_in, first.theta))
    with standing_in() as tracers:
        closed, _ = step_for(family, mild, arrangement, levels, layout, choices)
    bound = closed.model
    if arrays.counts is None:
        refuse_too_few_rows(len(bound.held), len(arrays.x))
    sets = _sets_of(closed, mild, wild)
    skeleton = Skeleton(bound, bound.projection, tuple(bound.equation_names), *sets)
    step = _with_tracers(closed, choices) if tracers else closed
    is_closed = step.model == bound and step.start.penalty.function == closed.start.penalty.function
    step = dataclasses.replace(step, start=dataclasses.replace(step.start, is_pure=True))
    return compiled(_fitted, is_closed, skeleton, step, arrays, first)


def fit(
    model: Model,
    y: PyTree,
    x: PyTree,
    *,
    weights: Float[AnyArray, " n"] | None = None,
    offset: Float[AnyArray, " n"] | None = None,
    clusters: Int[AnyArray, " n *dimensions"] | None = None,
    theta: PyTree = None,
    penalty: PenaltyChoice = None,
    counts: Float[AnyArray, " n"] | None = None,
    strata: Int[AnyArray, " n"] | None = None,
    groups: Int[AnyArray, " n"] | None = None,
    first_step: Estimate | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: Starts = 1,
    fixed: Any = None,
    serial: int | None = None,
    levels: int | None = None,
    group_size: int | None = None,
    n_groups: int | None = None,
    time: Float[AnyArray, " n"] | None = None,
    n_periods: int | None = None,
    location: Float[AnyArray, "n axes"] | None = None,
    reach: float | None = None,
    latlon: bool = False,
) -> Estimate:
    """`jaxdpro.fit` on arrays, as a pure function for `jax.jit`, `jax.vmap` and `jax.grad`.

    A fit that fails raises nothing: its θ is NaN, and its status says why. With F the gradient of
    the objective, θ̂ has the derivative of the implicit function theorem,

        dθ̂ = -(∂F/∂θ)⁻¹ dF

    in the data, in the penalty, and in whatever the model's functions close over.

    Args:
        model: any model.
        y: the outcome. A treatment's levels are the codes 0, 1 and so on.
        x: the covariates, without an intercept: a matrix, or a pytree of arrays.
        weights: sampling weights. A row of weight 0 is left out, and may hold NaN.
        offset: what a built-in family's index has with the coefficient 1.
        clusters, strata, groups: whole numbers as labels. Clusters may have a column a dimension.
        theta, penalty, counts, optimizer, starts, fixed, serial: as for `jaxdpro.fit`. A penalty's
            strength and `theta` may be traced.
        first_step: an earlier estimate on the same rows, for `theta["first_step"]`.
        levels: how many a treatment has. A multinomial or ordered family needs it if y is traced.
        group_size, n_groups: the most rows in a group, and the most groups. Traced `groups` need
            the first, and unless they are all of that size, the second.
        time, n_periods: each row's period for `serial`; and if that is traced, how many there are.
        location, reach, latlon: as for `jaxdpro.fit`. Only the first may be traced.

    Returns:
        The estimate, with its standard errors and its status.

    References:
        Blondel and others (2022), <https://arxiv.org/abs/2105.15183>.

    Example:
        >>> y, x = sample(jax.random.key(0))
        >>> def slope(strength):
        ...     return jd.core.fit(jd.Logit(), y, x, penalty=jd.ridge(strength)).theta[1]
        >>> with jax.enable_x64():
        ...     print("{:.2f}, with the slope {:.1f}".format(*jax.value_and_grad(slope)(0.01)))
        1.03, with the slope -6.6
    """
    require_model(model)
    if first_step is not None and not isinstance(first_step, Estimate):
        raise InputError("`first_step` must be what core.fit returned for that step.")
    given = Arrays(
        y,
        x,
        weights,
        clusters,
        groups=groups,
        strata=strata,
        offset=offset,
        counts=counts,
        time=time,
        location=location,
    )
    choices = Choices(optimizer, penalty, starts, fixed, theta=theta)

    first = None if first_step is None else first_step._as_first_step
    sizes = _Sizes(Extent(serial, reach, latlon), levels, group_size, n_groups, n_periods)
    found = in_own_scope(lambda: _fit_arrays(model, given, choices, first, sizes))
    shown = {name: getattr(found, name) for name in ("theta", "std_errors", "df", "status")}
    return dataclasses.replace(found, **in_callers_precision(shown))
