"""Trace a model's methods, and say in the user's own words which one failed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.base import Model
from jaxdpro.models.contract import is_built_in
from jaxdpro.models.covariates import Layout
from jaxdpro.runtime.tracing import Traced

Tidy = Callable[[Any, str], Any]  # of a result, and the user's name for its function


class Tracer:
    """Traces a model's methods for one row like this one."""

    def __init__(self, model: Model, row: dict[str, PyTree], layout: Layout | None) -> None:
        self._model, self._row = model, row
        self._traced = functools.partial(Traced, built_in=is_built_in(model))
        self._layout = None if model.linear_indexes else layout
        self.theta, self.columns = row["theta"], len(row["x"])
        self.functions: dict[str, tuple[Traced, str]] = {}

    def __call__(
        self, method: str, takes: str, tidy: Tidy, function: Callable[..., Any] | None = None
    ) -> Any:
        """The traced method, whose arguments `takes` names; or None if that is what it returns."""
        name = self.name(method)
        call = functools.partial(
            _call, function or getattr(self._model, method), takes, self._layout, tidy, name
        )
        try:
            traced = self._traced(call, *(self._row[argument] for argument in takes.split()))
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
        self.functions.setdefault(name, (traced, takes))
        return traced

    def name(self, method: str) -> str:
        """The user's word for a method."""
        return getattr(self._model, "_spelt", {}).get(method, method)

    def start(self) -> tuple[Callable[..., PyTree], Traced]:
        """`Model.start` on a flat x; and the same traced for two rows."""
        start = functools.partial(
            _call, self._model.start, "theta y x weights", self._layout, lambda v, name: v, "start"
        )
        row = (self._row["y"], self._row["x"], np.ones(()))
        two_rows = jax.tree.map(lambda v: np.stack([v, v]), row)
        return start, self._traced(start, self._row["theta"], *two_rows)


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
