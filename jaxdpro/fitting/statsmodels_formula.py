"""Let new rows go through the formula that statsmodels fitted."""

import functools
import pickle
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.rows import Rows
from jaxdpro.fitting.adapters import through


class _TheirFormula:
    """statsmodels evaluates its formula anew when unpickled, which may fail, so that is put off."""

    def __init__(self, data: Any, columns: list[str], offset: bool) -> None:
        self._data, self._columns, self._offset = data, columns, offset

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._data if isinstance(self._data, bytes) else pickle.dumps(self._data)
        return {**vars(self), "_data": pickled}

    def __call__(self, variables: pd.DataFrame) -> np.ndarray:
        try:
            if isinstance(self._data, bytes):
                self._data = pickle.loads(self._data)
            spec = getattr(self._data, "model_spec", None) or self._data.design_info
            if hasattr(spec, "get_model_matrix"):
                matrix = spec.get_model_matrix(variables, na_action="raise")
            else:
                import patsy

                matrix = patsy.dmatrix(spec, variables, NA_action="raise", return_type="dataframe")
            if self._offset:
                matrix = matrix.assign(offset=variables["offset"])
            matrix = matrix.join(variables[variables.columns.difference(matrix.columns)])
            return matrix[self._columns].to_numpy(float)
        except Exception as error:  # a formula is code
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise InputError(f"statsmodels' formula fails on these rows: {cause}") from error


def _variables(design: Design, data: Any, rows: Rows) -> pd.DataFrame:
    """The columns that the formula's right side names. An offset counts as one, "offset"."""
    frame = frames.as_frame(rows.frame).iloc[rows.kept]
    right = data.formula.partition("~")[2]
    places = {
        name: found.start()
        for name in frame.columns
        if (found := re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", right))
    }
    # A zero-inflated model's further covariates are outside its formula.
    places |= {name: len(right) for name in design.columns if name in frame and name not in places}
    variables = frame[sorted(places, key=places.__getitem__)]
    if design.encoder.offset:
        variables = variables.assign(offset=0.0)
        variables.iloc[design.rows.kept, variables.columns.get_loc("offset")] = design.x[:, -1]
    return variables


def with_their_formula(design: Design, data: Any, rows: Rows) -> Design:
    """`data` is the statsmodels model's own."""
    if not isinstance(getattr(data, "formula", None), str):
        return design
    variables = functools.partial(_variables, design, data, rows)
    formula = _TheirFormula(data, design.columns, design.encoder.offset)
    return through(design, variables, formula, True)
