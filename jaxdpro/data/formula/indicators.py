"""The columns of i(period, ref=-1): a dummy for each level but the reference, as pyfixest has."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames


def _dummies(values: Any, ref: Any, state: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of the levels that the fit saw, less the `ref`. A missing value is NaN in all."""
    if not isinstance(values, pd.Series):
        raise InputError("i() takes a column, as in i(period, ref=-1).")
    name = "level" if values.name is None else values.name
    references = [] if ref is None else np.atleast_1d(np.array(ref, object)).tolist()
    seen = pd.Categorical(values).remove_unused_categories().categories.tolist()
    levels = state.setdefault("levels", seen)
    frames.refuse_many_levels(len(levels), name)
    absent = [level for level in references if level not in levels]
    if absent:
        raise InputError(
            f"The reference {listed(absent)} in i() is no level of {name!r}, which has "
            f"{listed(levels, 20)}."
        )
    unseen = [level for level in seen if level not in levels]
    if unseen:
        raise InputError(f"{name!r} has the level(s) {listed(unseen)}, which the fit never saw.")
    return {
        f"{name}::{level}": np.where(values.isna(), np.nan, values == level)
        for level in levels
        if level not in references
    }


@stateful_transform
def i(data: Any, var2: Any = None, *, ref: Any = None, ref2: Any = None, _state: Any = None) -> Any:
    """A factor's dummies; or those times a number, or times a second factor's dummies.

    `ref` may be a list. Without one, a plain factor loses its first level beside an intercept.
    """
    dummies = _dummies(data, ref, _state.setdefault("first", {}))
    if var2 is None:

        def encoder(values: Any, reduced_rank: bool, *rest: Any, **named: Any) -> Any:
            kept = list(dummies.items())[int(reduced_rank and ref is None) :]
            return FactorValues(dict(kept), kind="categorical", format="{field}", encoded=True)

        return FactorValues(data, kind="categorical", spans_intercept=ref is None, encoder=encoder)
    if ref2 is None and pd.api.types.is_numeric_dtype(var2):
        others = {getattr(var2, "name", None) or "value": np.asarray(var2, float)}
    else:
        others = _dummies(var2, ref2, _state.setdefault("second", {}))
    columns = {f"{a}:{b}": dummies[a] * others[b] for a in dummies for b in others}
    if ref is ref2 is None and not pd.api.types.is_numeric_dtype(var2):
        del columns[next(iter(columns))]  # all the cells would add up to the intercept
    return FactorValues(columns, kind="numerical", format="{field}")
