"""Read a model and the arguments of `fit` against the shape of some data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.data.design import Design
from jaxdpro.data.outcomes import Level, no_order
from jaxdpro.fitting.checks.functions import (
    check_optimizer,
    refuse_reads_past_the_end,
)
from jaxdpro.fitting.concentration import with_offset_column
from jaxdpro.fitting.penalties import PenaltyChoice, PenaltyRule, read_penalty
from jaxdpro.fitting.starts import Start, Starts, read_starts
from jaxdpro.models.base import Model, has_distribution, sees_groups, sees_sample
from jaxdpro.models.binding import BoundModel, bind, holding, with_offset
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.models.families.panels import Roles, family_for, reads_no_first_step
from jaxdpro.models.groups import Buckets
from jaxdpro.models.pytrees import FIRST_STEP, Layout, as_parameters, flatten, unflatten
from jaxdpro.runtime.arrays import namespace_of, padded_size
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.tracing import with_values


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
        covariance: the source's own, if its estimator is not the model's.
    """

    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyRule = dataclasses.field(default_factory=PenaltyRule)
    given_penalty: PenaltyChoice = None
    theta: PyTree = None
    source: str | None = None
    reported: Reported | None = None
    starts: np.ndarray | None = None
    covariance: np.ndarray | None = None

    def start(self, model: BoundModel, n: Any) -> Start:
        """Where the search starts, for so many observations."""
        start = Start(model.init, self.penalty.for_rows(n), self.starts, self.optimizer)
        if self.theta is None:
            return start
        return dataclasses.replace(start, theta=self.theta, kind="given")


class Choices(NamedTuple):
    """The arguments of `fit` that say how θ is found. `first_step` is that step's θ."""

    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    starts: Starts = 1
    fixed: PyTree = None
    first_step: PyTree = None
    theta: PyTree = None


class Columns(NamedTuple):
    """What a model is told of its data before it sees any.

    Attributes:
        names: of x's columns.
        levels: of a treatment.
        layout: of an x that is a pytree.
        lengths: those to which any groups are padded, or a sample that is seen whole.
    """

    names: Sequence[str]
    roles: Roles
    levels: Sequence[Level] = ()
    layout: Layout | None = None
    lengths: tuple[int, ...] = ()


def _in_structure(theta: PyTree, template: PyTree, what: str) -> PyTree:
    """`theta` in the template's structure, given in that structure or as one flat vector."""
    given = as_parameters(theta, what)
    shapes = jax.tree.map(np.shape, template)
    if jax.tree.map(np.shape, given) == shapes:
        return given
    if getattr(given, "ndim", 2) > 1 or given.size != flatten(template).size:
        raise InputError(
            f"`{what}` must have shapes {shapes}, not {jax.tree.map(np.shape, given)}. "
            "The model's docstring gives its layout."
        )
    return unflatten(given.ravel(), template)


def hides_intercept(model: BoundModel, roles: Roles) -> bool:
    """Whether θ starts with an intercept that absorbed effects hold, and that no user sees."""
    return bool(roles.factors) and model.linear_indexes


def own_part(model: BoundModel, theta: PyTree) -> PyTree:
    """θ without any first step's estimate."""
    return {k: v for k, v in theta.items() if k != FIRST_STEP} if model.first_step else theta


def shown_part(model: BoundModel, roles: Roles, theta: PyTree) -> PyTree:
    """θ as a user sees it and gives it."""
    return theta[1:] if hides_intercept(model, roles) else own_part(model, theta)


def _whole_theta(model: BoundModel, roles: Roles, what: str, theta: PyTree) -> PyTree:
    """The inverse of `shown_part`, for a user's argument."""
    shown = _in_structure(theta, shown_part(model, roles, model.init), what)
    if hides_intercept(model, roles):
        return namespace_of(shown).pad(shown, (1, 0))
    return {**shown, FIRST_STEP: model.init[FIRST_STEP]} if model.first_step else shown


def _of_slopes(penalty: Callable[[PyTree], Any], theta: PyTree) -> Any:
    return penalty(theta[1:])


def _past_the_intercept(choices: Choices) -> Choices:
    """`fixed` and `penalty`, for a θ that has an intercept before what the user sees."""
    fixed = choices.fixed
    if np.ndim(fixed) == 1 and np.asarray(fixed).dtype.kind in "bi":
        choices = choices._replace(fixed=np.append(False, fixed))
    if callable(choices.penalty):
        of_slopes = functools.partial(_of_slopes, choices.penalty)
        choices = choices._replace(penalty=functools.update_wrapper(of_slopes, choices.penalty))
    return choices


def refuse_stray_groups(family: Model, groups: object) -> None:
    if groups is not None and not (sees_groups(family) or has_random_intercept(family)):
        raise InputError(
            f"`groups` is for a GroupMoments or a RandomIntercept, and {family!r} has none. For "
            "rows that are correlated, use `clusters`."
        )


def family_under(family: Model, roles: Roles, is_adopted: bool = False) -> Model:
    """What a family becomes with absorbed effects, instruments or an offset.

    An adapter's own model has its offset in it already.
    """
    if roles.factors or roles.endogenous:
        return family_for(family, roles)
    if roles.offset and (family.linear_indexes or not is_adopted):
        return with_offset(family)
    return family


@float64_scope()
def set_up(
    family: Model, y: PyTree, x: np.ndarray, columns: Columns, choices: Choices
) -> tuple[BoundModel, Estimation]:
    """Check a model and its arguments against some data, and trace every function among them."""
    roles = columns.roles
    with_values(choices.theta)
    names = list(columns.names)
    if roles.factors and not roles.offset:
        x = with_offset_column(x, False)
        names.append("(effects)")
    earlier = None if reads_no_first_step(family) else choices.first_step
    model = bind(family, y, names, columns.levels, columns.layout, columns.lengths, earlier)
    whole = _past_the_intercept(choices) if hides_intercept(model, roles) else choices
    model = holding(model, whole.fixed)
    if not model.built_in:
        refuse_reads_past_the_end(model, y, x)
    rule = read_penalty(whole.penalty, model)
    if choices.optimizer is not None:
        check_optimizer(choices.optimizer, rule, model)

    def flat_start(start: PyTree) -> np.ndarray:
        return flatten(_whole_theta(model, roles, "starts", start))

    starts = read_starts(choices.starts, flat_start, len(model.held))
    theta = None if choices.theta is None else _whole_theta(model, roles, "theta", choices.theta)
    reported = None
    if hides_intercept(model, roles):
        shown = model.parameter_names[1:]
        reported = Reported(Coefficients(np.zeros(len(shown)), np.eye(len(shown) + 1)[1:]), shown)
    return model, Estimation(
        choices.optimizer, rule, choices.penalty, theta, None, reported, starts
    )


def groups_of(design: Design) -> tuple[Buckets, np.ndarray]:
    """The buckets of a model that sees groups, and each row's group."""
    codes = np.zeros(design.n, int) if design.groups is None else design.groups
    buckets = Buckets.covering([codes])
    # Units that never change are dropped, so their number differs between like data sets.
    return (buckets if design.absorption is None else buckets.rounded_up()), codes


def set_up_for(
    design: Design, family: Model, choices: Choices | None = None, source: str | None = None
) -> tuple[BoundModel, Estimation]:
    """`set_up` for a design. The `source` is any other library that has fitted it."""
    roles = design.roles
    family = family_under(family, roles, source is not None)
    if family.outcome == "ordered" and not design.has_order:
        raise no_order(design.outcome, design.levels, repr(family))
    if family.linear_indexes and not roles.intercept:
        raise InputError(f"{family!r} always has an intercept. Take `0 +` or `- 1` out.")
    if has_distribution(family) and np.ptp(jax.tree.leaves(design.y)[0]) == 0:
        raise InputError(f"There is nothing to test: {design.outcome!r} has only one value.")
    lengths = groups_of(design)[0].lengths if sees_groups(family) else ()
    lengths = (padded_size(design.n),) if sees_sample(family) else lengths
    columns = Columns(design.columns, roles, design.levels, design.encoder.layout, lengths)
    model, estimation = set_up(family, design.y, design.x, columns, choices or Choices())
    return model, dataclasses.replace(estimation, source=source)
