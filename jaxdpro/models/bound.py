"""A model bound to the shape of some data: checked, traced, and with its defaults filled in.

This is all that the rest of the library sees of a model.
"""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence, Sized
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, check_choice, check_fraction
from jaxdpro._options import ProjectionName, choices
from jaxdpro.models.base import Instruments, Model
from jaxdpro.models.contract import has_distribution, is_built_in, name_of, projection_of
from jaxdpro.models.covariates import Layout
from jaxdpro.models.distributions import equations as whole
from jaxdpro.models.parameters import as_parameters, default_names, flatten
from jaxdpro.models.results import as_instruments, as_numbers, as_scores
from jaxdpro.models.tracer import Tracer
from jaxdpro.models.treatment import TreatmentModel, improper
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.padding import padded_width
from jaxdpro.runtime.tracing import Traced

OfX = Callable[[PyTree, Array], Array]
OfRow = Callable[[PyTree, PyTree, Array], Array]


@dataclasses.dataclass(frozen=True)
class BoundModel:
    """A static argument of compiled programs: two are equal if they compute the same.

    The functions are those of `Model`, for one row, and None where the model has none.

    Attributes:
        levels: the treatment's number of levels, or 0.
        limits: of a mean that reaches them only as θ runs off.
        scores_may_depend_on_y: false where the Jacobian of ρ is known to be a function of x alone.
        instruments: GMM's; "fewest" adds to 1 and x only the polynomials that θ needs.
        faults: whether each of `fault_messages` holds.
        distribution: if the whole of it is tested. Its faults are the last of the messages.
        start_program: `start`, traced for two rows, so that equality covers it.
    """

    levels: int
    ordered: bool
    linear_indexes: bool
    likelihood: bool
    quantile_level: float | None
    limits: tuple[float, float] | None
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
    distribution: whole.Distribution | None
    start_program: Callable[..., PyTree]
    start: Callable[..., PyTree] = dataclasses.field(compare=False)


class Wide(NamedTuple):
    """A built-in family with further columns, `added` after its own and before any offset.

    Attributes:
        places: where its own parameters lie in the flat, wide θ.
    """

    model: BoundModel
    init: PyTree
    places: np.ndarray
    columns: int
    added: int


@dataclasses.dataclass(frozen=True)
class Binding:
    """A bound model, and what is known of it that no program needs.

    Attributes:
        init: the starting values.
        named_by_column: other names for vectors in θ, should they turn out to multiply x.
        users_functions: by the user's name for each, with the arguments that it takes.
        penalized: 1 for each parameter that a ridge or lasso shrinks.
        log_likelihood: `Model.log_likelihood`.
        masses: the values at which a continuous outcome is censored.
    """

    model: BoundModel
    name: str
    init: PyTree
    projection: ProjectionName
    parameter_names: list[str]
    named_by_column: dict[range, list[str]]
    equation_names: list[str]
    instruments_name: str | None
    users_functions: dict[str, tuple[Traced, str]]
    penalized: np.ndarray
    log_likelihood: Callable[[np.ndarray, PyTree, np.ndarray], float | None]
    wide: Wide | None = None
    masses: tuple[float, ...] = ()

    @property
    def equations(self) -> int:
        """How many residuals a row has."""
        return max(self.model.levels - 1, len(self.equation_names))


def at_masses(y: PyTree, masses: Sequence[float]) -> PyTree:
    """An outcome that equals a censoring limit in float32, as files often store it, is censored."""
    for mass in masses:
        with np.errstate(over="ignore"):
            y = np.where(y.astype(np.float32) == np.float32(mass), mass, y)
    return y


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


def _instruments(model: Model, trace: Tracer, equations: int, by_gmm: bool) -> Any:
    given = model.instruments()
    if given is None:
        return ("fewest" if trace.columns else "linear") if by_gmm else None
    if not by_gmm:
        raise InputError(
            "`instruments` are for estimating theta by GMM. Leave them out of a model that has a "
            "loss, a score, or no parameter."
        )
    if not callable(given):
        check_choice("instruments", given, choices(Instruments))
        return given
    return trace("instruments", "x", lambda result, name: as_instruments(result, equations), given)


def _distribution(model: Model, trace: Tracer) -> whole.Distribution:
    known, of_row = dict(trace.functions), functools.partial(whole.transforms, model)
    transforms = trace("cdf", "theta y x", lambda found, name: found, of_row)
    trace.functions = known  # the user's part of it was in the loss
    floors = whole.floors_of(model, trace.theta)
    return whole.Distribution(transforms, model.outcome == "count", floors)


def _trace(model: Model, trace: Tracer, size: int, levels: int) -> BoundModel:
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
    loss, distribution = trace("loss", "theta y x", _one_number), None
    if has_distribution(model):
        logs = functools.partial(whole.log_density, model)
        loss = loss or trace("loss", "theta y x", lambda log, name: -log, logs)
        distribution = _distribution(model, trace)
        residuals, equations = distribution.residuals, len(whole.equation_names(model))
    else:
        if (residuals := trace("residuals", "theta y x", as_numbers)) is None:
            raise InputError(f"The function `{trace.name('residuals')}` returns None.")
        equations = residuals.shapes.size
    floored = functools.partial(whole.curvature, model) if distribution else None
    curvature = trace("curvature", "theta y x", as_numbers, floored)
    if loss is None and not (own_residuals and size):
        loss = trace(
            "loss", "theta y x", lambda *r: (as_numbers(*r) ** 2).sum() / 2, model.residuals
        )
        curvature = residuals
    scores = trace("scores", "theta x", lambda v, name: as_scores(v, name, equations, size))
    messages: list[str] = []
    found = functools.partial(_faults, model, messages)
    faults = trace("faults", "theta y x", lambda holds, name: jnp.stack(holds), found)
    tau, (start, start_program) = model.quantile_level(), trace.start()
    return BoundModel(
        levels=levels,
        ordered=model.outcome == "ordered",
        linear_indexes=bool(model.linear_indexes),
        likelihood=bool(model.likelihood or distribution),
        quantile_level=None if tau is None else check_fraction("quantile_level", tau),
        limits=model._limits,
        scores_may_depend_on_y=own_residuals and scores is None and tau is None and size > 0,
        instruments=_instruments(model, trace, equations, loss is scores is tau is None),
        residuals=residuals,
        predict=predict,
        probabilities=probabilities,
        scores=scores,
        index=trace("index", "theta x", as_numbers),
        loss=loss,
        curvature=curvature,
        faults=faults,
        fault_messages=(*messages, *(whole.fault_messages(model) if distribution else ())),
        distribution=distribution,
        start_program=start_program,
        start=start,
    )


def _traced(
    model: Model, init: PyTree, y: PyTree, columns: int, levels: int, layout: Layout | None
) -> tuple[BoundModel, Tracer]:
    x = np.zeros(columns + model._offsets)
    trace = Tracer(model, {"theta": init, "y": y, "x": x}, layout)
    return _trace(model, trace, flatten(init).size, levels), trace


_BUILT_IN: dict[tuple[object, ...], BoundModel] = {}
_MOST_KEPT = 256


def _built_in(model: Model, y: PyTree, columns: int, levels: int) -> BoundModel:
    """A built-in family cannot change, so it is traced once for each shape."""
    settings = tuple((k, repr(v)) for k, v in sorted(vars(model).items()))
    if (found := _BUILT_IN.get(key := (type(model), settings, columns, levels))) is None:
        if len(_BUILT_IN) >= _MOST_KEPT:
            _BUILT_IN.clear()
        init = as_parameters(model.initial(columns, levels))
        found = _BUILT_IN[key] = _traced(model, init, y, columns, levels, None)[0]
    return found


@dataclasses.dataclass(frozen=True)
class _Deferred:
    """A built-in family's function for so many columns, traced only if a program needs it."""

    wide: Traced
    columns: int
    name: str
    model: Callable[[], BoundModel] = dataclasses.field(compare=False)

    @property
    def shapes(self) -> Any:
        return self.wide.shapes

    def __call__(self, *args: PyTree) -> Any:
        return operator.attrgetter(self.name)(self.model())(*args)


def _with_wide(
    model: Model, y: PyTree, columns: int, levels: Sequence[object], init: PyTree
) -> tuple[BoundModel, Wide]:
    model, width = copy.copy(model), padded_width(columns)
    wide = _built_in(model, y, width, len(levels))
    own = functools.partial(_built_in, model, y, columns, len(levels))
    fields: dict[str, Any] = {
        name: _Deferred(value, columns, name, own)
        for name, value in vars(wide).items()
        if isinstance(value, Traced)
    }
    if (distribution := wide.distribution) is not None:
        transforms = _Deferred(distribution.transforms, columns, "distribution.transforms", own)  # type: ignore[arg-type]
        distribution = whole.Distribution(
            transforms, distribution.counts, whole.floors_of(model, init)
        )
        fields |= {"distribution": distribution, "residuals": distribution.residuals}
    wide_init, labels = as_parameters(model.initial(width, len(levels))), range(len(levels))
    names, wide_names = (
        model.parameter_names(theta, [f"x{j}" for j in range(count)], labels) or ()
        for theta, count in ((init, columns), (wide_init, width))
    )
    place_of = {name: place for place, name in enumerate(wide_names)}
    places = np.array([place_of[name] for name in names], int)
    assert len(set(places)) == flatten(init).size, "a family must name each of its parameters"
    return dataclasses.replace(wide, **fields), Wide(
        wide, wide_init, places, columns, width - columns
    )


def _one_each(what: str, values: Sized, count: int) -> Any:
    if len(values) != count:
        raise InputError(f"`{what}` must return {count} values, not {len(values)}.")
    return values


@float64_scope()
def bind(
    model: Model,
    y: PyTree,
    columns: Sequence[str],
    levels: Sequence[object],
    layout: Layout | None = None,
) -> Binding:
    """Bind the model to data with outcomes like `y`, these columns, and these levels if any."""
    row = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), y)
    if model.outcome != "any" and not (isinstance(row, np.ndarray) and row.ndim == 0):
        raise InputError(f"{model!r} takes one outcome column. For several, use Moments.")
    if model.outcome == "binary" and len(levels) != 2:
        raise InputError(
            f"{model!r} needs a treatment with two levels, and this one has {len(levels)}. "
            "Use MultinomialLogit or OrderedLogit, or recode the treatment."
        )
    columns = columns[: len(columns) - model._offsets]
    init = as_parameters(model.initial(len(columns), len(levels)))
    size, wide, users_functions = flatten(init).size, None, {}
    if is_built_in(model):
        bound, wide = _with_wide(model, row, len(columns), levels, init)
    else:
        bound, trace = _traced(model, init, row, len(columns), len(levels), layout)
        users_functions = trace.functions
    if bound.distribution is None:
        count = bound.residuals.shapes.size  # type: ignore[attr-defined]
        equations = _one_each("equation_names", model.equation_names(count), count)
    else:
        equations = whole.equation_names(model)
    own_names, instruments = model.parameter_names(init, columns, levels), model.instruments()
    names, by_column = default_names(init, columns) if own_names is None else (own_names, {})
    function = f"those of the function {getattr(instruments, '__name__', 'given')}"
    return Binding(
        model=bound,
        name=name_of(model),
        init=init,
        projection=projection_of(model),
        parameter_names=list(map(str, _one_each("parameter_names", names, size))),
        named_by_column=by_column,
        equation_names=list(map(str, equations)),
        instruments_name=function if callable(instruments) else None,
        users_functions=users_functions,
        penalized=_one_each("penalized", flatten(model.penalized(init, len(columns))), size),
        log_likelihood=model.log_likelihood,
        wide=wide,
        masses=tuple(map(float, model.masses())) if model.outcome == "continuous" else (),
    )
