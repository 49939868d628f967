"""A model bound to the shape of some data: checked, traced, and with its defaults filled in.

This is all that the rest of the library sees of a model.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from jaxdpro._errors import InputError, unknown
from jaxdpro._options import ProjectionName
from jaxdpro.models.base import (
    Model,
    OfRow,
    OfX,
    Outcome,
    TwoStep,
    families_for,
    has_distribution,
    has_hazards,
    holds_users_code,
    is_built_in,
    name_of,
    projection_of,
    sees_sample,
)
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.distributions.equations import (
    distribution_equation_names,
)
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.models.families.treatments import MultinomialLogit
from jaxdpro.models.methods import BuiltInMethod, functions_of
from jaxdpro.models.pytrees import (
    FIRST_STEP,
    Layout,
    as_parameters,
    default_names,
    flatten,
)
from jaxdpro.runtime.arrays import AnyArray, namespace_of
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.tracing import HAS_CHANGED, Traced, Untraced, with_values

_FUNCTIONS = (
    "residuals",
    "predict",
    "probabilities",
    "scores",
    "index",
    "loss",
    "curvature",
    "faults",
    "transforms",
    "instruments",
    "given",
    "where",
    "start",
    "start_program",
)


@dataclasses.dataclass(frozen=True)
class _LeftOut:
    """Stands for any function of one `kind` of model, in a program that must not call it."""

    kind: str

    def __call__(self, *arguments: Any) -> Any:
        raise AssertionError("a program that edited models share has called a model's function")


@dataclasses.dataclass(frozen=True)
class BoundModel:
    """A static argument of compiled programs: two are equal if they compute the same.

    The functions are those of `Model`, for one row, and None where the model has none. No program
    may read a field that has no part in equality.

    Attributes:
        levels: the treatment's number of levels, or 0.
        limits: of a mean that reaches them only as θ runs off.
        floors: of the flat θ. It is empty if no parameter has one.
        scores_may_depend_on_y: false where the Jacobian of ρ is known to be a function of x alone.
        instruments: GMM's; "fewest" adds to 1 and x only the polynomials that θ needs.
        faults: whether each of `fault_messages` holds. A distribution's own come last.
        transforms: of a distribution, if the whole of it is tested.
        start_program: `start`, traced for two rows, so that equality covers it.
        family: a copy of the model as it was when it was bound.
        row: a θ, y and x with the shapes that the functions take; and `layout`, that of a pytree x.
        init: the starting values.
        named_by_column: other names for vectors in θ, should they turn out to multiply x.
        users_functions: by the user's name for each, with the arguments that it takes.
        penalized: 1 for each parameter that a ridge or lasso shrinks.
        masses: the values at which a continuous outcome is censored.
        given: what is conditioned on, as one row or a row for each equation, of `given_widths`.
        where: whether a row has each equation. `residuals` are 0 for those that it lacks.
        fixed, first_step, thresholds: the places in the flat θ of the parameters that the user
            holds, that are a first step's estimate, and that are found by a search.
        steps: the comparisons in `residuals` that are smoothed, since ρ jumps in θ at them.
        has_loss_of_a_mean: whether ρ is y less one prediction, and the loss is the model's own.
    """

    outcome: Outcome
    levels: int
    linear_indexes: bool
    likelihood: bool
    quantile_level: float | None
    limits: tuple[float, float] | None
    floors: tuple[float, ...]
    scores_may_depend_on_y: bool
    instruments: Literal["fewest", "linear", "polynomial"] | Callable[[Array], Array] | None
    residuals: OfRow
    predict: OfX | None
    probabilities: OfX | None
    scores: OfX | None
    index: OfX | None
    loss: OfRow | None
    curvature: OfRow | None
    faults: OfRow | None
    fault_messages: tuple[str, ...]
    transforms: Callable[[PyTree, PyTree, Array], Transforms] | None
    start_program: Callable[..., PyTree]
    start: Callable[..., PyTree] = dataclasses.field(compare=False)

    family: Model = dataclasses.field(compare=False)
    row: dict[str, PyTree] = dataclasses.field(compare=False)
    layout: Layout | None = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)
    init: PyTree = dataclasses.field(compare=False)
    projection: ProjectionName = dataclasses.field(compare=False)
    parameter_names: list[str] = dataclasses.field(compare=False)
    named_by_column: dict[range, list[str]] = dataclasses.field(compare=False)
    equation_names: list[str] = dataclasses.field(compare=False)
    instruments_name: str | None = dataclasses.field(compare=False)
    users_functions: dict[str, tuple[Traced, str]] = dataclasses.field(compare=False)
    penalized: np.ndarray = dataclasses.field(compare=False)
    masses: tuple[float, ...] = dataclasses.field(compare=False)
    _: dataclasses.KW_ONLY
    given: Callable[[Array], Array] | None = None
    given_widths: tuple[int, ...] = ()
    where: Callable[[PyTree, AnyArray], Array] | None = None
    weighting: TwoStep = None
    fixed: tuple[int, ...] = ()
    first_step: tuple[int, ...] = ()
    thresholds: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()
    has_loss_of_a_mean: bool = False
    named_equations: list[str] | None = dataclasses.field(default=None, compare=False)

    @property
    def sees_groups(self) -> bool:
        """Whether `residuals` and `loss` are `OfGroups`."""
        return "lengths" in self.row

    @property
    def sees_sample(self) -> bool:
        """Whether they are `OfSample`."""
        return "rows" in self.row

    @property
    def is_given_instruments(self) -> bool:
        """Whether its own instruments are all that it says is exogenous, for want of `given`."""
        return self.given is None and callable(self.instruments)

    @property
    def has_hazards(self) -> bool:
        return has_hazards(self.family)

    @property
    def second_equation(self) -> str:
        """The name of any that is so unlike the first, the form, that it is tested apart."""
        return self.family._second_equation

    def arranged(self, y: PyTree, present: AnyArray) -> PyTree:
        """The outcomes of all rows, as the functions take them."""
        return self.family._arranged(y, present)

    def marks(self, *places: tuple[Any, ...]) -> Bool[Any, " p"]:
        """Which of the flat θ are at any of these places. Inside a program, one may be traced."""
        numbers = np.arange(flatten(self.init).size)
        wanted = sum(places, ())
        return (numbers[:, None] == namespace_of(wanted).asarray(wanted, int)).any(1)

    @property
    def held(self) -> Bool[np.ndarray, " p"]:
        """The parameters that the solver leaves as they are."""
        return self.marks(self.fixed, self.first_step, self.thresholds)

    @property
    def ordered(self) -> bool:
        return self.outcome == "ordered"

    @property
    def built_in(self) -> bool:
        """Whether its functions are a built-in family's, which take any number of columns."""
        return isinstance(self.start_program, BuiltInMethod)

    @property
    def equations(self) -> int:
        """How many residuals a row has."""
        return max(self.levels - 1, len(self.equation_names))

    @property
    def on_one_scale(self) -> bool:
        """Whether the equations have the same units, as probabilities and a distribution's do."""
        return bool(self.levels) or self.transforms is not None

    def without_functions(self) -> "BoundModel":
        """The model as a program needs it after the fit, which an edit of a function leaves equal.

        Only the index is still called then; or the residuals too, if they see the whole sample.
        """
        if self.built_in or self.sees_sample:
            return self
        kind = (type(self.family), sorted(self.row), len(self.equation_names), self.equations)
        own = [name for name in _FUNCTIONS if name != "index" and callable(getattr(self, name))]
        left_out: dict[str, Any] = dict.fromkeys(own, _LeftOut(repr(kind)))
        return dataclasses.replace(self, **left_out)

    def __reduce__(self) -> tuple[Any, ...]:
        """A traced program cannot be pickled. The functions are made again from `family`."""
        return restored_model, (
            {name: _without_program(name, v) for name, v in vars(self).items()},
        )


def _without_program(name: str, value: Any) -> Any:
    if name in _FUNCTIONS and callable(value):
        return Untraced(getattr(value, "digest", None))
    return {} if name == "users_functions" else value


@float64_scope()
def restored_model(stored: Mapping[str, Any]) -> BoundModel:
    """The model with these fields, whose functions serve only if they compute what they did."""
    model = BoundModel(**{name: _without_program(name, value) for name, value in stored.items()})
    try:
        again = functions_of(model.family, model.row, model.levels, model.layout)
    except Exception:  # it is the user's code, in another process
        return model
    digests = [
        [getattr(of.get(name), "digest", None) for name in _FUNCTIONS] for of in (again, stored)
    ]
    if digests[0] != digests[1] and holds_users_code(model.family):
        return model
    return with_functions(model, again)


def with_functions(model: BoundModel, functions: dict[str, Any]) -> BoundModel:
    """The model with its functions traced again."""
    if model.thresholds or model.steps:  # finding them also chose the estimator
        functions = functions | {"scores_may_depend_on_y": model.scores_may_depend_on_y}
        if model.instruments is None:
            functions["instruments"] = None
    return dataclasses.replace(model, **functions)


def for_rows(model: BoundModel, rows: int) -> BoundModel:
    """The model for a sample of this size, to which a user's functions of it are particular."""
    if model.built_in or model.row.get("rows", rows) == rows:
        return model
    again = functions_of(model.family, model.row, model.levels, model.layout)
    if any(again[name].digest != getattr(model, name).digest for name in ("residuals", "loss")):
        raise InputError(HAS_CHANGED)
    row = model.row | {"rows": rows}
    functions = functions_of(model.family, row, model.levels, model.layout)
    return with_functions(dataclasses.replace(model, row=row), functions)


def _one_each(what: str, values: Sized, count: int) -> Any:
    if len(values) != count:
        raise InputError(f"`{what}` must return {count} values, not {len(values)}.")
    return values


def floors_of(model: Model, theta: PyTree) -> tuple[float, ...]:
    """The least value of each parameter; or nothing, if none has one."""
    may_have = has_distribution(model) or has_random_intercept(model)
    floors = flatten(model.floors(theta)) if may_have else np.empty(0)
    return tuple(floors.tolist()) if np.isfinite(floors).any() else ()


def masses_of(model: Model) -> tuple[float, ...]:
    return tuple(map(float, model.masses())) if model.outcome == "continuous" else ()


def row_like(theta: PyTree, y: PyTree, columns: int) -> dict[str, PyTree]:
    """The arguments of a model's functions for one row, with y given for all rows."""
    one_y = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), y)
    return {"theta": theta, "y": one_y, "x": np.zeros(columns)}


def _places_of_first_step(init: dict[str, PyTree]) -> tuple[int, ...]:
    marks = jax.tree.map(np.zeros_like, init)
    marks[FIRST_STEP] = jax.tree.map(np.ones_like, init[FIRST_STEP])
    return tuple(np.flatnonzero(flatten(marks)).tolist())


@float64_scope()
def bind(
    model: Model,
    y: PyTree,
    columns: Sequence[str],
    levels: Sequence[object],
    layout: Layout | None = None,
    lengths: tuple[int, ...] = (),
    first_step: PyTree = None,
) -> BoundModel:
    """Bind the model to data with outcomes like `y`, these columns, and these levels if any.

    `lengths` are those to which its groups are padded, or the one to which its whole sample is.
    `first_step` is a first step's θ.
    """
    if model.outcome != "any" and not (isinstance(y, np.ndarray) and y.ndim == 1):
        raise InputError(f"{model!r} takes one outcome column. For several, use Moments.")
    if model.outcome == "binary" and len(levels) != 2:
        raise InputError(
            f"{model!r} needs a treatment with two levels, and this one has {len(levels)}. "
            f"{families_for(levels)}"
        )
    model = copy.copy(model)
    regressors = columns[: len(columns) - model._offsets]
    init = with_values(as_parameters(model.initial(len(regressors), len(levels))))
    if first_step is not None:
        if not isinstance(init, dict):
            raise InputError(
                f"With `first_step`, the `init` of {model!r} must be a dict. Write the model as "
                f'your own function, which finds the first estimate in theta["{FIRST_STEP}"].'
            )
        init = {**init, FIRST_STEP: first_step}
    size = flatten(init).size
    few = jax.tree.map(lambda leaf: leaf[:2], y)
    row = row_like(init, model._arranged(few, np.ones(2)), len(columns))
    if lengths:
        row |= {"rows": lengths[0]} if sees_sample(model) else {"lengths": lengths}
    functions = functions_of(model, row, len(levels), layout)
    if has_distribution(model):
        equations = distribution_equation_names(model)
    else:
        count = functions["residuals"].shapes.size
        equations = _one_each(
            "equation_names", functions["named_equations"] or model.equation_names(count), count
        )
    own_names = model.parameter_names(init, regressors, levels)
    names, by_column = default_names(init, regressors) if own_names is None else (own_names, {})
    instruments = model.instruments()
    function = f"those of the function {getattr(instruments, '__name__', 'given')}"
    return BoundModel(
        **functions,
        outcome=model.outcome,
        levels=len(levels),
        linear_indexes=bool(model.linear_indexes),
        likelihood=bool(model.likelihood) or has_distribution(model),
        limits=model._limits,
        floors=floors_of(model, init),
        family=model,
        row=row,
        layout=layout,
        name=name_of(model),
        init=init,
        projection=projection_of(model),
        parameter_names=list(map(str, _one_each("parameter_names", names, size))),
        named_by_column=by_column,
        equation_names=list(map(str, equations)),
        instruments_name=function if callable(instruments) else None,
        penalized=_one_each("penalized", flatten(model.penalized(init, len(regressors))), size),
        masses=masses_of(model),
        first_step=() if first_step is None else _places_of_first_step(init),
    )


def at_masses(y: PyTree, masses: Sequence[float]) -> PyTree:
    """An outcome that equals a censoring limit in float32, as files often store it, is censored."""
    for mass in masses:
        with np.errstate(over="ignore"):
            y = y.__array_namespace__().where(y.astype(np.float32) == np.float32(mass), mass, y)
    return y


def with_offset(model: Model) -> Model:
    """A built-in family for an x whose last column is an offset, which moves only the mean."""
    if isinstance(model, MultinomialLogit) or not is_built_in(model):
        raise InputError(
            f"{model!r} has no one index that an offset is known to enter. Take offset(...) away "
            "from the column, and add it where it belongs in a function of your own."
        )
    shifted = copy.copy(model)
    shifted._offsets = 1
    return shifted


def offset_count(model: Model) -> int:
    """How many of x's last columns enter the model's index with the coefficient 1."""
    return model._offsets


def _places_named(model: BoundModel, labels: Sequence[str]) -> list[int]:
    """The places of the parameters that have these labels of `Fit.table`, or these keys of θ."""
    known: dict[str, list[int]] = {}
    by_column = [
        pair for at, names in model.named_by_column.items() for pair in zip(at, names, strict=True)
    ]
    for place, name in [*enumerate(model.parameter_names), *by_column]:
        for label in (name, name.partition("[")[0]):
            known.setdefault(label, []).append(place)
    for label in labels:
        if label not in known:
            raise unknown("parameter", label, known)
    return [place for label in labels for place in known[label]]


def _places_marked(init: PyTree, marks: PyTree) -> list[int]:
    """The places where a pytree of truth values is true. A dict may leave out keys."""

    def spread(mark: Any, part: PyTree) -> PyTree:
        if isinstance(mark, dict) and isinstance(part, dict):
            for key in mark.keys() - part.keys():
                raise unknown("parameter", key, part)
            return {key: spread(mark.get(key, False), value) for key, value in part.items()}
        if isinstance(part, np.ndarray) or np.isscalar(mark):
            if not np.isin(mark, (0, 1)).all():
                raise ValueError(f"{mark!r} is not True or False")
            return jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(mark), leaf.shape), part)
        by_path = dict(jax.tree_util.tree_flatten_with_path(mark)[0])  # a module's has more leaves
        return jax.tree_util.tree_map_with_path(lambda at, leaf: spread(by_path[at], leaf), part)

    try:
        return np.flatnonzero(flatten(spread(marks, init))).tolist()
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            "`fixed` must be truth values in the structure of `init`, or a list of the "
            "parameters' names. Their values come from `init`."
        ) from error


def holding(model: BoundModel, fixed: Any) -> BoundModel:
    """The model with the user's `fixed` parameters, and any first step's, kept at `init`."""
    places: list[int] = []
    if fixed is not None:
        labels = [fixed] if isinstance(fixed, str) else fixed
        by_name = isinstance(labels, list | tuple) and all(isinstance(v, str) for v in labels)
        places = _places_named(model, labels) if by_name else _places_marked(model.init, fixed)
    return kept_still(
        dataclasses.replace(model, fixed=tuple(sorted({*places} - {*model.first_step})))
    )


def kept_still(model: BoundModel) -> BoundModel:
    """The model with no penalty and no floor on a parameter that is held, since those move it."""
    if not model.held.any():
        return model
    floors = np.where(model.held, -np.inf, model.floors or -np.inf)
    return dataclasses.replace(
        model,
        penalized=model.penalized * ~model.held,
        floors=tuple(floors.tolist()) if np.isfinite(floors).any() else (),
    )
