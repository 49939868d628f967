"""Let new rows go through the formula that statsmodels fitted."""

import dataclasses
import functools
import pickle
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.names import STRING
from jaxdpro.data.rows import Rows
from jaxdpro.fitting.adapters import through

# What is no column's name in a formula: text outside Q(), a keyword, a number, and a module.
_NO_NAME = re.compile(
    rf"(?P<quoted>Q\(\s*(?:{STRING})|`[^`]*`)|{STRING}|\w+\s*=(?!=)|\b\d+\b|\b(?:np|pd)(?=\.)"
)
_CARET = (
    "statsmodels' formula has `^`, which inside I() or a call is an exclusive or, and not a power. "
    "For a power, write ** and fit it again."
)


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
                matrix[self._columns[-1]] = variables[self._columns[-1]]
            matrix = matrix.join(variables[variables.columns.difference(matrix.columns)])
            return matrix[self._columns].to_numpy(float)
        except Exception as error:  # a formula is code
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise InputError(f"statsmodels' formula fails on these rows: {cause}") from error


def _variables(design: Design, data: Any, rows: Rows) -> pd.DataFrame:
    """The columns that the formula's right side names. An offset counts as one, and comes last."""
    frame = frames.as_frame(rows.frame).iloc[rows.kept]
    right = _NO_NAME.sub(lambda found: found["quoted"] or " ", data.formula.partition("~")[2])
    places = {
        name: found.start()
        for name in frame.columns
        if (found := re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(])", right))
    }
    # A zero-inflated model's further covariates are outside its formula.
    regressors = design.columns[: design.regressors.shape[1]]
    places |= {name: len(right) for name in regressors if name in frame and name not in places}
    variables = frame[sorted(places, key=places.__getitem__)]
    if design.encoder.offset:
        offset = np.zeros(len(variables))
        offset[design.rows.kept] = design.x[:, -1]
        variables = variables.assign(**{design.columns[-1]: offset})
    return variables


def with_their_formula(design: Design, data: Any, rows: Rows) -> Design:
    """`data` is the statsmodels model's own."""
    if not isinstance(getattr(data, "formula", None), str):
        return design
    variables = functools.partial(_variables, design, data, rows)
    formula = _TheirFormula(data, design.columns, design.encoder.offset)
    if "^" in re.sub(STRING, "", data.formula):
        design = dataclasses.replace(design, notes=(*design.notes, _CARET))
    return through(design, variables, formula, True)
