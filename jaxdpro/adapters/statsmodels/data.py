"""The rows, outcome, weights, clusters and formula that a statsmodels model was fitted on."""

import ast
import dataclasses
import functools
import pickle
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.adapters.base import attribute_of, through, usual_lag
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.formula.expressions import STRING
from jaxdpro.data.rows import Rows, frame_rows

# An offset is a column of the frame if they agree to this share, which allows for float32.
_SAME_OFFSET = 1e-6
_OF_INDEPENDENT_ROWS = (
    "nonrobust",
    "eim",
    "fixed scale",
    "fixed_scale",
    "hc0",
    "hc1",
    "hc2",
    "hc3",
)
_OF_CLUSTERS = ("cluster", "cluster-crv3", "cluster-jk")


def column_names(source: Any) -> list[str]:
    """The names of the columns of `exog`, among those of all the parameters."""
    return source.data.xnames[getattr(source, "k_inflate", 0) :][: source.exog.shape[1]]


def _in_their_frame(source: Any, kept: np.ndarray) -> Rows | None:
    """statsmodels keeps the user's very frame, which may have been sorted or changed since."""
    try:
        rows = frame_rows(getattr(source.data, "frame", None))
        labels = source.data.row_labels
    except InputError:
        return None
    if not (kept[-1] < len(rows.index) and rows.index[kept].equals(labels)):
        if not (rows.index.is_unique and labels.isin(rows.index).all()):
            return None
        kept = rows.index.get_indexer(labels)
    rows = Rows(rows.index, kept, True, rows.frame)
    for name, values in zip(column_names(source), source.exog.T, strict=True):
        if name in rows.frame.columns:  # type: ignore[union-attr]
            now = pd.to_numeric(rows.take_one(name, name), errors="coerce")
            if not np.array_equal(now.to_numpy(float, na_value=np.nan), values):
                return None
    return rows


def rows_of(source: Any) -> Rows:
    """The rows that it dropped keep their places."""
    data = source.data
    dropped = getattr(data, "missing_row_idx", [])
    used = len(data.exog)
    kept = np.delete(np.arange(used + len(dropped)), dropped)
    labels = getattr(data, "row_labels", None)
    if labels is None:
        return Rows(pd.RangeIndex(used + len(dropped)), kept, False)
    # The labels of the dropped rows are lost, and nothing reads what stands in for them.
    index = labels[np.searchsorted(kept, np.arange(used + len(dropped))).clip(max=used - 1)]
    return _in_their_frame(source, kept) or Rows(index, kept, True)


class Offset(NamedTuple):
    """The sum of an offset and the logarithm of an exposure.

    Attributes:
        name: "offset", unless the user has another column of that name.
        parts: the frame's columns that it is made of, each with whether its logarithm is taken.
            There are none unless all of them are found.
    """

    name: str
    values: np.ndarray
    parts: tuple[tuple[str, bool], ...]


def _columns_holding(values: np.ndarray, rows: Rows) -> list[tuple[str, bool]]:
    """The frame's columns that equal `values`, as they are or in logarithms."""
    found = []
    for name, column in [] if rows.frame is None else rows.frame.items():
        if column.dtype.kind in "fiu":
            numbers = column.to_numpy(float, na_value=np.nan)[rows.kept]
            with np.errstate(all="ignore"):
                forms = {False: numbers, True: np.log(numbers)}
            found += [
                (name, log)
                for log, form in forms.items()
                if np.allclose(form, values, _SAME_OFFSET, 0)
            ]
    return found


def offset_of(source: Any, rows: Rows) -> Offset | None:
    """statsmodels keeps an exposure as its logarithm, and the name of neither."""
    given = (getattr(source, name, None) for name in ("offset", "exposure"))
    shifts = [np.asarray(shift, float) for shift in given if shift is not None]
    if not shifts:
        return None
    total = np.sum(shifts, 0)
    names = column_names(source)
    if rows.frame is not None and ("offset", False) not in _columns_holding(total, rows):
        names = [*names, *rows.frame.columns]
    is_taken = any(str(name).casefold() == "offset" for name in names)
    candidates = [_columns_holding(shift, rows) for shift in shifts]
    parts = [found[0] for found in candidates] if {*map(len, candidates)} == {1} else []
    return Offset("total offset" if is_taken else "offset", total, tuple(parts))


def _label(text: str) -> Any:
    """statsmodels keeps only a level's text."""
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
    return value if isinstance(value, int | float) and str(value) == text else text


def _name_and_labels(columns: list[str]) -> tuple[str | None, list[Any]]:
    """An outcome's name and labels, from its dummies' names, such as "t[no]" and "t[yes]"."""
    first = columns[0] if columns else ""
    stems = (first[: place + 1] for place, letter in enumerate(first) if letter == "[")
    name = max((s for s in stems if all(c.startswith(s) for c in columns)), key=len, default="")[
        :-1
    ]
    is_dummy = bool(name) and all(column.endswith("]") for column in columns)
    texts = [column[len(name) + 1 : -1] for column in columns] if is_dummy else columns
    labels = [_label(text) for text in texts]
    is_mixed = any(isinstance(label, str) for label in labels)
    return (name if is_dummy else None), texts if is_mixed else labels


def _multinomial_columns(outcome: Any) -> list[str]:
    """The names of an MNLogit's dummies. It was given those, or else made them with pandas."""
    table = pd.DataFrame(outcome)
    dummies = table if table.shape[1] > 1 else pd.get_dummies(table.iloc[:, 0])
    return [str(int(v) if isinstance(v, bool) else frames.plain_label(v)) for v in dummies.columns]


def outcome_of(source: Any) -> tuple[pd.Series, list[Any] | None]:
    """The outcome with its levels in the model's order; and any labels in the data's order."""
    names = source.data.ynames
    codes = np.asarray(source.endog)
    name = names if isinstance(names, str) else names[0]
    if type(source).__name__ == "MNLogit":
        own, labels = _name_and_labels(_multinomial_columns(source.data.orig_endog))
        order = labels
    elif type(source).__name__ == "OrderedModel":
        own = None
        labels = [frames.plain_label(label) for label in source.labels]
        order = labels
    else:
        own, labels = _name_and_labels([] if isinstance(names, str) else list(names))
        if own is None:
            return pd.Series(codes, name=name), None
        order = labels[::-1]  # a GLM models the first of an outcome's two dummies
    values = pd.Categorical.from_codes(codes.astype(int), order, ordered=True)
    return pd.Series(values, name=own or name), labels


def weights_of(source: Any) -> np.ndarray | None:
    """Only WLS, GLM and GEE have weights. Any other keeps such an argument, and ignores it."""
    kind = type(source).__name__
    if kind not in ("WLS", "GLM", "GEE"):
        return None
    weights = attribute_of(source, "var_weights" if kind == "GLM" else "weights")
    return np.asarray(weights, float) if weights is not None and np.ptp(weights) > 0 else None


def counts_and_trials_of(source: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A GLM's frequency weights, and a binomial one's trials. Each is None if all are 1."""
    if type(source).__name__ != "GLM":
        return None, None
    counts, trials = (np.asarray(attribute_of(source, n)) for n in ("freq_weights", "n_trials"))
    return counts if (counts != 1).any() else None, trials if (trials != 1).any() else None


def dependence_in(results: Any) -> dict[str, Any]:
    """How its covariance lets errors depend on each other, as arguments of `fit`."""
    source = results.model
    if type(source).__name__ == "PHReg":
        return {"clusters": attribute_of(source, "groups")}
    kind = str(getattr(results, "cov_type", "nonrobust")).lower()
    if kind in _OF_INDEPENDENT_ROWS:
        return {}
    groups, time, lag = (results.cov_kwds.get(key) for key in ("groups", "time", "maxlags"))
    if kind == "hac":
        return {"serial": usual_lag(results.nobs) if lag is None else lag}
    if kind == "hac-groupsum":
        return {"serial": lag, "time": np.ravel(time)}
    if kind == "hac-panel":  # a panel is a run of one group, or of rising times
        keys = np.asarray(time if groups is None else groups)
        starts = keys[1:] < keys[:-1] if groups is None else keys[1:] != keys[:-1]
        return {"clusters": np.cumsum([0, *starts])}
    if kind not in _OF_CLUSTERS:
        raise InputError(
            f"Errors of cov_type {kind!r} are not known to be those of independent rows, a series "
            "or clusters, which are what is supported. Pass `clusters`."
        )
    return {"clusters": np.squeeze(np.asarray(groups))}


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
        self._data = data
        self._columns = columns
        self._offset = offset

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
    """The design, able to pass new rows through the formula in a statsmodels model's `data`."""
    if not isinstance(getattr(data, "formula", None), str):
        return design
    variables = functools.partial(_variables, design, data, rows)
    formula = _TheirFormula(data, design.columns, design.encoder.offset)
    if "^" in re.sub(STRING, "", data.formula):
        design = dataclasses.replace(design, notes=(*design.notes, _CARET))
    return through(design, variables, formula, True)
