"""Line up a first step's influence function with the rows of the fit that uses its estimate."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdpro._errors import InputError
from jaxdpro.data.design import Design
from jaxdpro.data.rows import Rows
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.running import influence_of

_SAME_ROWS = (
    "Fit both steps on the same rows. If the second equation holds on only some of them, as after "
    "selection, fill its missing values and say so with Moments(where=...)."
)
_ROWS_COMPARED = 500


def _agree(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Whether two frames on the same rows share a varying column, if they share any such name."""
    names = first.columns[~first.columns.duplicated(keep=False)]
    names = names.intersection(second.columns[~second.columns.duplicated(keep=False)])
    columns = ([frame[name].reset_index(drop=True) for frame in (first, second)] for name in names)
    same = [a.astype(str).equals(b.astype(str)) for a, b in columns if a.astype(str).nunique() > 1]
    return any(same) or not same


def _places(first: Rows, second: Rows) -> np.ndarray:
    """Where each of the first step's rows is among the second's; -1 if it is not."""
    alike = first.index.equals(second.index)
    if alike or (
        len(first.index) == len(second.index) and not (first.labelled and second.labelled)
    ):
        places = pd.Index(second.kept).get_indexer(first.kept)
    elif all(rows.labelled and rows.index.is_unique for rows in (first, second)):
        places = second.labels.get_indexer(first.labels)
    else:
        raise InputError(
            f"`first_step` has {len(first.index):,} rows and this fit {len(second.index):,}, with "
            f"no distinct labels to match them by. {_SAME_ROWS}"
        )
    if (places < 0).any():
        raise InputError(
            f"`first_step` was fitted on {(places < 0).sum():,} row(s) that this fit lacks, so "
            f"their part in its error cannot be carried over. {_SAME_ROWS}"
        )
    if first.frame is not None and second.frame is not None:
        some = slice(None, None, max(len(places) // _ROWS_COMPARED, 1))
        if not _agree(
            first.frame.iloc[first.kept[some]], second.frame.iloc[second.kept[places[some]]]
        ):
            raise InputError(
                "The rows of `first_step` have this fit's labels, but other values, as after "
                f"sorting and `reset_index`. {_SAME_ROWS}"
            )
    return places


def carried_influence(first: Fitted, design: Design) -> Float[np.ndarray, "n parameters"]:
    """ψ of the first step's own parameters on the design's rows. It is 0 on one that it lacked."""
    if not first.own.any() or not first.sandwich[1].any():
        raise InputError(
            "`first_step` has no standard errors, so its error cannot be carried over. It has no "
            "parameters, or a lasso, or a given theta that is not its optimum."
        )
    earlier = first.design.dependence
    is_independent = design.dependence.groups is design.dependence.lag is None
    if is_independent and not (earlier.groups is earlier.lag is None):
        raise InputError("`first_step` has `clusters` or `serial`. Give this fit the same.")
    places = _places(first.design.rows, design.rows)
    values = influence_of(first.model, first.estimate, first.sample, first.penalty)
    values = values[: first.design.n, first.own]
    if (reported := first.estimation.reported) is not None:
        values = values @ reported.coefficients.matrix.T
    carried = np.zeros((design.n, values.shape[1]))
    carried[places] = values
    return carried
