"""A model bound to the shape of some data: checked, traced, and with its defaults filled in.

This is all that the rest of the library sees of a model.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError, check_choice, check_fraction
from jaxdpro._options import ProjectionName, choices
from jaxdpro.models.base import (
    Instruments,
    Model,
    OfRow,
    OfX,
    Outcome,
    TreatmentModel,
    has_distribution,
    holds_users_code,
    improper,
    is_built_in,
    name_of,
    projection_of,
)
from jaxdpro.models.distributions.components import Transforms
from jaxdpro.models.distributions.equations import (
    DistributionResiduals,
    distribution_equation_names,
    distribution_faults,
    distribution_transforms,
    floored_curvature,
    floored_log_density,
)
from jaxdpro.models.families.treatments import MultinomialLogit
from jaxdpro.models.pytrees import Layout, as_numbers, as_parameters, default_names, flatten
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.tracing import Traced, Untraced

Tidy = Callable[[Any, str], Any]  # of a result, and the user's name for its function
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
    "start",
    "start_program",
)


@dataclasses.dataclass(frozen=True)
class BoundModel:
    """A static argument of compiled programs: two are equal if they compute the same.

    The functions are those of `Model`, for one row, and None where the model has none. No program
    may read the fields from `family` on, since they have no part in equality.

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

    @property
    def ordered(self) -> bool:
        return self.outcome == "ordered"

    @property
    def built_in(self) -> bool:
        """Whether its functions are a built-in family's, which take any number of columns."""
        return isinstance(self.start_program, _BuiltInMethod)

    @property
    def equations(self) -> int:
        """How many residuals a row has."""
        return max(self.levels - 1, len(self.equation_names))

    @property
    def on_one_scale(self) -> bool:
        """Whether the equations have the same units, as probabilities and a distribution's do."""
        return bool(self.levels) or self.transforms is not None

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
        again = _functions(model.family, model.row, model.levels, model.layout)
    except Exception:  # it is the user's code, in another process
        return model
    digests = [[getattr(of[name], "digest", None) for name in _FUNCTIONS] for of in (again, stored)]
    if digests[0] != digests[1] and holds_users_code(model.family):
        return model
    return dataclasses.replace(model, **again)


def _as_scores(result: PyTree, name: str, equations: int, size: int) -> Float[Array, "equations p"]:
    leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(result)]
    by_equation = equations == 1 or all(leaf.shape[:1] == (equations,) for leaf in leaves)
    if not by_equation or sum(leaf.size for leaf in leaves) != equations * size:
        raise InputError(
            f"The function `{name}` must return {size} derivatives for each of {equations} "
            f"equation(s), the equations on the first axis, not shapes "
            f"{[leaf.shape for leaf in leaves]}."
        )
    return jnp.hstack([leaf.reshape(equations, -1) for leaf in leaves])


def _as_instruments(result: PyTree, equations: int) -> Float[Array, "equations k"]:
    """One row for all equations, or a row for each, filled up with zeros."""
    parts = [result]
    if isinstance(result, Mapping) and all(isinstance(key, int) for key in result):
        if sorted(result) != list(range(equations)):
            raise InputError(
                f"A dict from `instruments` must have the keys 0 to {equations - 1}, one for each "
                f"equation, not {sorted(result)}."
            )
        parts = [result[t] for t in range(equations)]
    rows = [
        jnp.hstack([jnp.ravel(jnp.asarray(v, float)) for v in jax.tree.leaves(p)]) for p in parts
    ]
    width = max(map(len, rows))
    return jnp.stack([jnp.pad(row, (0, width - len(row))) for row in rows])


def _one_number(result: Any, name: str) -> Array:
    return as_numbers(result, name, single=True)[0]


def _faults(
    model: Model, messages: list[str], theta: PyTree, y: PyTree, x: Array
) -> list[Any] | None:
    """Whether each fault holds. Their sentences are left in `messages`."""
    found = dict(model.faults(theta, y, x))
    if isinstance(model, TreatmentModel) and not is_built_in(model):
        found |= improper(model.probabilities(theta, x))
    messages[:] = map(str, found)
    return [jnp.any(jnp.asarray(holds)) for holds in found.values()] or None


def _call(
    function: Callable[..., Any],
    takes: str,
    layout: Layout | None,
    tidy: Tidy,
    name: str,
    *args: Any,
) -> Any:
    given = dict(zip(takes.split(), args, strict=True))
    if layout is not None:
        given["x"] = layout.unflatten(given["x"])
    result = function(*given.values())
    return None if result is None else tidy(result, name)


def _one_each(what: str, values: Sized, count: int) -> Any:
    if len(values) != count:
        raise InputError(f"`{what}` must return {count} values, not {len(values)}.")
    return values


@dataclasses.dataclass(frozen=True)
class _BuiltInMethod:
    """A built-in family cannot change, so its method is traced only when a program needs it."""

    family: str  # its class and settings
    name: str
    function: Callable[..., Any] = dataclasses.field(compare=False)
    shapes: PyTree = dataclasses.field(compare=False)

    def __call__(self, *args: PyTree) -> Any:
        return self.function(*args)


class _Tracer:
    """Traces a model's methods for one row, and says in the user's own words which one failed."""

    def __init__(self, model: Model, row: dict[str, PyTree], layout: Layout | None) -> None:
        self._model = model
        self._row = row
        self._layout = None if model.linear_indexes else layout
        self.functions: dict[str, tuple[Traced, str]] = {}

    def __call__(
        self, method: str, takes: str, tidy: Tidy, function: Callable[..., Any] | None = None
    ) -> Any:
        """The traced method, whose arguments `takes` names; or None if that is what it returns."""
        name = self.name(method)
        function = function or getattr(self._model, method)
        call = functools.partial(_call, function, takes, self._layout, tidy, name)
        try:
            traced = self._traced(
                method, call, *(self._row[argument] for argument in takes.split())
            )
        except InputError:
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [""])[0]
            x = self._row["x"] if self._layout is None else self._layout.unflatten(self._row["x"])
            raise InputError(
                f"The function `{name}` failed on one observation with x of shape "
                f"{jax.tree.map(np.shape, x)}: {type(error).__name__}: {cause} It must be pure "
                "JAX, see a single row (which has no intercept column), and match the shapes in "
                "`init`."
            ) from error
        if traced.shapes is None:
            return None
        if isinstance(traced, Traced) and method != "cdf":  # the user's part of that is in the loss
            self.functions.setdefault(name, (traced, takes))
        return traced

    def _traced(
        self, method: str, call: Callable[..., Any], *args: PyTree
    ) -> Traced | _BuiltInMethod:
        if not is_built_in(self._model):
            return Traced(call, *args)
        once_a_shape = jax.jit(call, inline=True)
        shapes = jax.eval_shape(once_a_shape, *args)
        return _BuiltInMethod(_settings(self._model), method, once_a_shape, shapes)

    def name(self, method: str) -> str:
        """The user's word for a method."""
        return getattr(self._model, "_spelt", {}).get(method, method)

    def start(self) -> dict[str, Callable[..., PyTree]]:
        """`Model.start` on a flat x; and the same traced for two rows."""
        takes = "theta y x weights"
        start = functools.partial(
            _call, self._model.start, takes, self._layout, lambda v, name: v, "start"
        )
        row = (self._row["y"], self._row["x"], np.ones(()))
        two_rows = jax.tree.map(lambda v: np.stack([v, v]), row)
        return {
            "start": start,
            "start_program": self._traced("start", start, self._row["theta"], *two_rows),
        }


def _instruments(model: Model, trace: _Tracer, columns: int, equations: int, by_gmm: bool) -> Any:
    given = model.instruments()
    if given is None:
        return ("fewest" if columns else "linear") if by_gmm else None
    if not by_gmm:
        raise InputError(
            "`instruments` are for estimating theta by GMM. Leave them out of a model that has a "
            "loss, a score, or no parameter."
        )
    if not callable(given):
        check_choice("instruments", given, choices(Instruments))
        return given
    return trace("instruments", "x", lambda result, name: _as_instruments(result, equations), given)


def _traced_functions(
    model: Model, row: dict[str, PyTree], levels: int, layout: Layout | None
) -> dict[str, Any]:
    """The fields of a `BoundModel` that come from tracing its methods."""
    trace = _Tracer(model, row, layout)
    has_parameters = flatten(row["theta"]).size > 0
    own_residuals = type(model).residuals not in (Model.residuals, TreatmentModel.residuals)
    several = bool(levels) or own_residuals
    predict = trace(
        "predict", "theta x", lambda v, name: as_numbers(v, name, not several).squeeze()
    )
    probabilities = trace("probabilities", "theta x", as_numbers) if levels else None
    if probabilities and probabilities.shapes.size != levels:
        raise InputError(
            f"The function `{trace.name('probabilities')}` returns shape ({predict.shapes.size},) "
            f"for a row, but the treatment has {levels} levels. Return one probability per level, "
            "or P(T = 1 | x) for two."
        )
    loss = trace("loss", "theta y x", _one_number)
    transforms = floored = None
    if has_distribution(model):
        logs = functools.partial(floored_log_density, model)
        loss = loss or trace("loss", "theta y x", lambda log, name: -log, logs)
        of_row = functools.partial(distribution_transforms, model)
        transforms = trace("cdf", "theta y x", lambda found, name: found, of_row)
        residuals: Any = DistributionResiduals(transforms)
        equations = len(distribution_equation_names(model))
        floored = functools.partial(floored_curvature, model)
    else:
        if (residuals := trace("residuals", "theta y x", as_numbers)) is None:
            raise InputError(f"The function `{trace.name('residuals')}` returns None.")
        equations = residuals.shapes.size
    curvature = trace("curvature", "theta y x", as_numbers, floored)
    if loss is None and not (own_residuals and has_parameters):
        loss = trace(
            "loss", "theta y x", lambda *r: (as_numbers(*r) ** 2).sum() / 2, model.residuals
        )
        curvature = residuals

    def checked_scores(theta: PyTree, x: PyTree) -> Array | None:
        found = model.scores(theta, x)
        size = sum(leaf.size for leaf in jax.tree.leaves(theta))
        return None if found is None else _as_scores(found, trace.name("scores"), equations, size)

    scores = trace("scores", "theta x", lambda found, name: found, checked_scores)
    messages: list[str] = []
    holding = functools.partial(_faults, model, messages)
    faults = trace("faults", "theta y x", lambda holds, name: jnp.stack(holds), holding)
    tau = model.quantile_level()
    by_gmm = loss is None and scores is None and tau is None
    return {
        **trace.start(),
        "quantile_level": None if tau is None else check_fraction("quantile_level", tau),
        "scores_may_depend_on_y": own_residuals and has_parameters and scores is tau is None,
        "instruments": _instruments(model, trace, len(row["x"]), equations, by_gmm),
        "residuals": residuals,
        "predict": predict,
        "probabilities": probabilities,
        "scores": scores,
        "index": trace("index", "theta x", as_numbers),
        "loss": loss,
        "curvature": curvature,
        "faults": faults,
        "fault_messages": (*messages, *(distribution_faults(model) if transforms else ())),
        "transforms": transforms,
        "users_functions": trace.functions,
    }


_BUILT_IN: dict[tuple[str, int], dict[str, Any]] = {}
_MOST_KEPT = 256


def _settings(model: object) -> str:
    """Text that tells a built-in family from any other."""
    if not isinstance(model, Model):
        return repr(model)
    settings = {name: _settings(value) for name, value in sorted(vars(model).items())}
    return f"{type(model).__name__}{settings}"


def _functions(
    model: Model, row: dict[str, PyTree], levels: int, layout: Layout | None
) -> dict[str, Any]:
    """A user's model is traced each time. A built-in family's functions serve any columns."""
    if not is_built_in(model):
        return _traced_functions(model, row, levels, layout)
    key = (_settings(model), levels)
    if (found := _BUILT_IN.get(key)) is None:
        if len(_BUILT_IN) >= _MOST_KEPT:
            _BUILT_IN.clear()
        found = _BUILT_IN[key] = _traced_functions(model, row, levels, None)
    return found


def floors_of(model: Model, theta: PyTree) -> tuple[float, ...]:
    """A distribution's least value of each parameter; or nothing, if none has one."""
    floors = flatten(model.floors(theta)) if has_distribution(model) else np.empty(0)
    return tuple(floors.tolist()) if np.isfinite(floors).any() else ()


def masses_of(model: Model) -> tuple[float, ...]:
    return tuple(map(float, model.masses())) if model.outcome == "continuous" else ()


def row_like(theta: PyTree, y: PyTree, columns: int) -> dict[str, PyTree]:
    """The arguments of a model's functions for one row, with y given for all rows."""
    one_y = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), y)
    return {"theta": theta, "y": one_y, "x": np.zeros(columns)}


@float64_scope()
def bind(
    model: Model,
    y: PyTree,
    columns: Sequence[str],
    levels: Sequence[object],
    layout: Layout | None = None,
) -> BoundModel:
    """Bind the model to data with outcomes like `y`, these columns, and these levels if any."""
    if model.outcome != "any" and not (isinstance(y, np.ndarray) and y.ndim == 1):
        raise InputError(f"{model!r} takes one outcome column. For several, use Moments.")
    if model.outcome == "binary" and len(levels) != 2:
        raise InputError(
            f"{model!r} needs a treatment with two levels, and this one has {len(levels)}. "
            "Use MultinomialLogit or OrderedLogit, or recode the treatment."
        )
    model = copy.copy(model)
    regressors = columns[: len(columns) - model._offsets]
    init = as_parameters(model.initial(len(regressors), len(levels)))
    size = flatten(init).size
    row = row_like(init, y, len(columns))
    functions = _functions(model, row, len(levels), layout)
    if has_distribution(model):
        equations = distribution_equation_names(model)
    else:
        count = functions["residuals"].shapes.size
        equations = _one_each("equation_names", model.equation_names(count), count)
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
    )


def at_masses(y: PyTree, masses: Sequence[float]) -> PyTree:
    """An outcome that equals a censoring limit in float32, as files often store it, is censored."""
    for mass in masses:
        with np.errstate(over="ignore"):
            y = np.where(y.astype(np.float32) == np.float32(mass), mass, y)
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
