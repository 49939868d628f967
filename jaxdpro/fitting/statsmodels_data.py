"""The rows, the outcome, the weights and the clusters that a statsmodels model was fitted on."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.rows import Rows, frame_rows


def column_names(source: Any) -> list[str]:
    """Of `exog`. Other parameters' names may stand before and after them."""
    return source.data.xnames[getattr(source, "k_inflate", 0) :][: source.exog.shape[1]]


def _in_their_frame(source: Any, kept: np.ndarray) -> Rows | None:
    """statsmodels keeps the user's very frame, which may have been sorted or changed since."""
    try:
        rows, labels = frame_rows(getattr(source.data, "frame", None)), source.data.row_labels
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
    dropped, used = getattr(data, "missing_row_idx", []), len(data.exog)
    kept = np.delete(np.arange(used + len(dropped)), dropped)
    if (labels := getattr(data, "row_labels", None)) is None:
        return Rows(pd.RangeIndex(used + len(dropped)), kept, False)
    # The labels of the dropped rows are lost, and nothing reads what stands in for them.
    index = labels[np.searchsorted(kept, np.arange(used + len(dropped))).clip(max=used - 1)]
    return _in_their_frame(source, kept) or Rows(index, kept, True)


def _label(text: str) -> Any:
    """statsmodels keeps only a level's text."""
    try:
        value = ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
    return value if isinstance(value, int | float) and str(value) == text else text


def _name_and_labels(columns: list[str]) -> tuple[str | None, list[Any]]:
    """From the names of an outcome's dummies, such as "t[no]" and "t[yes]"."""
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


def outcome_of(source: Any) -> tuple[pd.Series, list[Any] | None]:
    """The outcome with its levels in the model's order; and any labels in the data's order."""
    names, codes = source.data.ynames, np.asarray(source.endog)
    name = names if isinstance(names, str) else names[0]
    if type(source).__name__ == "MNLogit":
        own, labels = _name_and_labels(
            [str(source._ynames_map[level]) for level in range(source.J)]
        )
        order = labels
    elif type(source).__name__ == "OrderedModel":
        own, labels = None, [frames.plain_label(label) for label in source.labels]
        order = labels
    else:
        own, labels = _name_and_labels([] if isinstance(names, str) else list(names))
        if own is None:
            return pd.Series(codes, name=name), None
        order = labels[::-1]  # a GLM models the first of an outcome's two dummies
    values = pd.Categorical.from_codes(codes.astype(int), order, ordered=True)
    return pd.Series(values, name=own or name), labels


def weights_of(source: Any) -> np.ndarray | None:
    if np.any(getattr(source, "freq_weights", 1) != 1):
        raise InputError(
            "Frequency weights are not supported, since each repeated row needs a multiplier of "
            "its own. Repeat the rows, or pass sampling weights as var_weights."
        )
    weights = getattr(source, "weights" if type(source).__name__ == "WLS" else "var_weights", 1)
    return np.asarray(weights, float) if np.ptp(weights) > 0 else None


def clusters_of(results: Any) -> np.ndarray | None:
    """The groups within which its covariance lets errors depend on each other."""
    kind = str(getattr(results, "cov_type", "nonrobust")).lower()
    if kind.startswith(("nonrobust", "hc", "fixed")):
        return None
    groups, time = (results.cov_kwds.get(key) for key in ("groups", "time"))
    if kind == "hac-panel":  # a panel is a run of one group, or of rising times
        keys = np.asarray(time if groups is None else groups)
        starts = keys[1:] < keys[:-1] if groups is None else keys[1:] != keys[:-1]
        return np.cumsum([0, *starts])
    if not kind.startswith("cluster") or np.squeeze(np.asarray(groups)).ndim > 1:
        raise InputError(
            f"Dependent errors of cov_type {kind!r} are supported only as one-way clusters. Pass "
            "`clusters`."
        )
    return np.ravel(groups)
