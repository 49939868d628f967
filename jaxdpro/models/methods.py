"""Trace a model's methods, check what they return, and fill in those that it leaves out."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError, check_choice, check_fraction
from jaxdpro._options import choices
from jaxdpro.models.base import (
    Instruments,
    Model,
    TreatmentModel,
    has_distribution,
    improper,
    is_built_in,
)
from jaxdpro.models.distributions.equations import (
    DistributionResiduals,
    distribution_equation_names,
    distribution_faults,
    distribution_transforms,
    floored_curvature,
    floored_log_density,
)
from jaxdpro.models.groups import OfGroups
from jaxdpro.models.pytrees import FIRST_STEP, Layout, as_numbers, flatten
from jaxdpro.models.samples import OfSample
from jaxdpro.models.systems import Named, as_equations, as_presence, as_variables, names_in
from jaxdpro.runtime.tracing import Traced

Tidy = Callable[[Any, str], Any]  # of a result, and the user's name for its function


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


@dataclasses.dataclass(frozen=True)
class BuiltInMethod:
    """A built-in family cannot change, so its method is traced only when a program needs it."""

    family: str  # its class and settings
    name: str
    function: Callable[..., Any] = dataclasses.field(compare=False)
    shapes: PyTree = dataclasses.field(compare=False)

    def __call__(self, *args: PyTree) -> Any:
        return self.function(*args)


_OF_A_ROW = ("one observation", "see a single row (which has no intercept column)")
# The functions of several rows, by their last argument.
_OF_ROWS = {
    "present": ("one group", "take (theta, y, x, present) for a group of any length"),
    "weights": ("the padded sample", "take (theta, y, x, weights) for any number of rows"),
}
_NEEDS_A_FIRST_STEP = " It reads a first step's estimate, so pass `first_step`."
_DIFFERENTIATED = ("predict", "probabilities", "residuals", "loss", "curvature")
_NO_DERIVATIVE = (
    "JAX can differentiate the function `{}` in neither forward nor reverse mode, as when it calls "
    "back to Python, or has both a `while_loop` and a `custom_vjp`. Write a loop with "
    "`jax.lax.scan`, a root with `jax.lax.custom_root`, or give the step a derivative with "
    "`jax.custom_jvp`."
)
_NOT_BOTH_MODES = (
    "The function `{}` sees the whole sample, so JAX must differentiate it in both forward and "
    "reverse mode, which a `while_loop` or a `custom_vjp` prevents. Write a loop with "
    "`jax.lax.scan`, or a root with `jax.lax.custom_root`."
)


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
        traced = self._on(self._row, method, takes, tidy, function)
        if isinstance(traced, Traced) and method != "cdf":  # the user's part of that is in the loss
            self.functions.setdefault(self.name(method), (traced, takes))
        return traced

    def of_groups(
        self, method: str, tidy: Callable[..., Any], function: Callable[..., Any]
    ) -> OfGroups | None:
        """The same for a group of each length. `tidy` also takes the number of `rows`."""
        lengths = self._row["lengths"]
        programs = [self._of_rows(method, tidy, function, rows, present=True) for rows in lengths]
        return None if programs[-1] is None else OfGroups(lengths, tuple(programs))

    def of_sample(
        self, method: str, tidy: Callable[..., Any], function: Callable[..., Any]
    ) -> OfSample | None:
        program = self._of_rows(method, tidy, function, self._row["rows"], weights=1.0)
        if program is None:
            return None
        if isinstance(program, Traced) and (not program.make_differentiable() or program.only_mode):
            raise InputError(_NOT_BOTH_MODES.format(self.name(method)))
        return OfSample(program, program.shapes)

    def _of_rows(
        self, method: str, tidy: Callable[..., Any], function: Any, rows: int, **last: Any
    ) -> Any:
        """The method traced for so many rows, each of which also has the `last` argument."""
        row = {"y": self._row["y"], "x": self._row["x"], **last}
        given = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (rows, *np.shape(leaf))), row)
        given["theta"] = self._row["theta"]
        takes = " ".join(["theta", *row])
        program = self._on(given, method, takes, functools.partial(tidy, rows=rows), function)
        if isinstance(program, Traced):
            self.functions[self.name(method)] = (program, takes)
        return program

    def _on(
        self,
        given: dict[str, PyTree],
        method: str,
        takes: str,
        tidy: Tidy,
        function: Callable[..., Any] | None,
    ) -> Any:
        name = self.name(method)
        function = function or getattr(self._model, method)
        call = functools.partial(_call, function, takes, self._layout, tidy, name)
        try:
            traced = self._traced(method, call, *(given[argument] for argument in takes.split()))
        except InputError:
            raise
        except Exception as error:
            cause = (str(error).strip().splitlines() or [""])[0]
            x = given["x"] if self._layout is None else self._layout.unflatten(given["x"])
            what, sees = _OF_ROWS.get(takes.split()[-1], _OF_A_ROW)
            hint = _NEEDS_A_FIRST_STEP if error.args == (FIRST_STEP,) else ""
            raise InputError(
                f"The function `{name}` failed on {what} with x of shape "
                f"{jax.tree.map(np.shape, x)}: {type(error).__name__}: {cause} It must be pure "
                f"JAX, {sees}, and match the shapes in `init`.{hint}"
            ) from error
        if traced.shapes is None:
            return None
        if (
            isinstance(traced, Traced)
            and method in _DIFFERENTIATED
            and flatten(given["theta"]).size
        ):
            is_masked = method == "residuals" and self._model._where is not None
            if not traced.make_differentiable(prefer_forward=is_masked):
                raise InputError(_NO_DERIVATIVE.format(name))
        return traced

    def _traced(
        self, method: str, call: Callable[..., Any], *args: PyTree
    ) -> Traced | BuiltInMethod:
        if not is_built_in(self._model):
            return Traced(call, *args)
        once_a_shape = jax.jit(call, inline=True)
        shapes = jax.eval_shape(once_a_shape, *args)
        return BuiltInMethod(_settings(self._model), method, once_a_shape, shapes)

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


def _instruments(model: Model, trace: _Tracer, columns: int, tidy: Tidy, by_gmm: bool) -> Any:
    given = model.instruments()
    for name, value in (("`instruments` are", given), ("`weighting` is", model._weighting)):
        if value is not None and not by_gmm:
            raise InputError(
                f"{name} for estimating theta by GMM. Leave that out of a model that has a loss, "
                "a score, or no parameter."
            )
    if given is None:
        return ("fewest" if columns and model._given is None else "linear") if by_gmm else None
    if not callable(given):
        check_choice("instruments", given, choices(Instruments))
        return given
    return trace("instruments", "x", tidy, given)


def _group_loss(result: Any, name: str, rows: int) -> Array:
    losses = jnp.asarray(result, float)
    if losses.shape not in ((), (rows,)):
        raise InputError(
            f"The function `{name}` must return a number for a group, or one for each of its "
            f"{rows} rows, not shape {losses.shape}."
        )
    return losses


def _sample_loss(result: Any, name: str, rows: int) -> Array:
    loss = jnp.asarray(result, float)
    if loss.shape:
        raise InputError(
            f"The function `{name}` must return one number for the sample, not shape {loss.shape}. "
            "For a loss of each row, return weights @ losses."
        )
    return loss


class _System:
    """A model's own ρ as an array, which is 0 for an equation that the row lacks."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.named: Named = {}

    def __call__(self, theta: PyTree, y: PyTree, x: PyTree, *present: Array) -> Array | None:
        model = self._model
        if (found := model.residuals(theta, y, x, *present)) is None:
            return None
        name = getattr(model, "_spelt", {}).get("residuals", "residuals")
        values = as_equations(found, name, self.named, *map(len, present))
        if model._where is None:
            return values
        try:
            has = model._where(y, x)
        except Exception as error:
            raise InputError(
                f"The function `where` failed on one row's y and x: {type(error).__name__}: "
                f"{(str(error).strip().splitlines() or [''])[0]}"
            ) from error
        return jnp.where(as_presence(has, "where", len(values), self.named), values, 0)


def _with_both_modes(model: Model, row: dict[str, PyTree], layout: Layout | None) -> Model:
    """A distribution whose density and cdf have every derivative that its transforms take."""
    x = row["x"] if layout is None else layout.unflatten(row["x"])
    changed = copy.copy(model)
    for method in ("log_density", "cdf")[: 1 if model.outcome == "count" else 2]:
        traced = Traced(getattr(model, method), row["theta"], row["y"], x)
        traced.make_differentiable()
        setattr(changed, method, traced)
    return changed


def _as_it_is(found: Any, name: str, rows: int | None = None) -> Any:
    return found


def _half_the_squares(found: Array, name: str, rows: int | None = None) -> Array:
    return (found**2).sum(-1) / 2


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

    def of_rows(method: str, tidy: Callable[..., Any], function: Callable[..., Any]) -> Any:
        if "lengths" in row:
            return trace.of_groups(method, tidy, function)
        if "rows" in row:
            return trace.of_sample(method, tidy, function)
        return trace(method, "theta y x", tidy, function)

    system = _System(model)
    of_several = _group_loss if "lengths" in row else _sample_loss
    loss = of_rows("loss", of_several if {"lengths", "rows"} & {*row} else _one_number, model.loss)
    transforms = floored = None
    if has_distribution(model):
        logs = functools.partial(floored_log_density, model)
        loss = loss or trace("loss", "theta y x", lambda log, name: -log, logs)
        if isinstance(loss, Traced) and loss.only_mode:
            model = _with_both_modes(model, row, layout)
        of_row = functools.partial(distribution_transforms, model)
        transforms = trace("cdf", "theta y x", _as_it_is, of_row)
        residuals: Any = DistributionResiduals(transforms)
        equations = len(distribution_equation_names(model))
        floored = functools.partial(floored_curvature, model)
    else:
        if (residuals := of_rows("residuals", _as_it_is, system)) is None:
            raise InputError(f"The function `{trace.name('residuals')}` returns None.")
        equations = residuals.shapes.size
    if "rows" in row and is_built_in(model):
        curvature = of_rows("curvature", _as_it_is, model.curvature)
    else:
        curvature = trace("curvature", "theta y x", as_numbers, floored)
    if loss is None and not (own_residuals and has_parameters):
        loss = of_rows("loss", _half_the_squares, system)
        curvature = residuals

    def checked_scores(theta: PyTree, x: PyTree) -> Array | None:
        found = model.scores(theta, x)
        size = sum(leaf.size for leaf in jax.tree.leaves(theta))
        return None if found is None else _as_scores(found, trace.name("scores"), equations, size)

    scores = trace("scores", "theta x", _as_it_is, checked_scores)
    messages: list[str] = []
    holding = functools.partial(_faults, model, messages)
    faults = trace("faults", "theta y x", lambda holds, name: jnp.stack(holds), holding)
    tau = model.quantile_level()
    has_loss_of_a_mean = (
        model.outcome == "number"
        and type(model).loss is not Model.loss
        and not own_residuals
        and tau is None
    )
    by_gmm = loss is None and scores is None and tau is None
    of_system: dict[str, Any] = {"count": equations, "named": system.named}
    widths: list[int] = []
    as_given = functools.partial(as_variables, **of_system, widths=widths)
    as_instruments = functools.partial(as_variables, **of_system, widths=[])
    as_where = functools.partial(as_presence, **of_system)
    given = model._given and trace("given", "x", as_given, model._given)
    return {
        **trace.start(),
        "given": given,
        "given_widths": tuple(widths),
        "where": model._where and trace("where", "y x", as_where, model._where),
        "weighting": model._weighting,
        "named_equations": names_in(system.named) or None,
        "quantile_level": None if tau is None else check_fraction("quantile_level", tau),
        "scores_may_depend_on_y": own_residuals and has_parameters and scores is tau is None,
        "instruments": _instruments(model, trace, len(row["x"]), as_instruments, by_gmm),
        "residuals": residuals,
        "predict": predict,
        "probabilities": probabilities,
        "scores": scores,
        "index": trace("index", "theta x", as_numbers),
        "loss": loss,
        "has_loss_of_a_mean": has_loss_of_a_mean,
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


def functions_of(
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
