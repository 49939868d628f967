"""Test a Cox model that lifelines or statsmodels has fitted."""

import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.adapters.base import (
    UNKNOWN_PENALTY,
    Source,
    adopt,
    attribute_of,
    columns_on,
    through,
)
from jaxdpro.data.design import make_design
from jaxdpro.data.panels import joint_codes
from jaxdpro.data.rows import frame_rows
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.models.families.survival import Cox

# The hazards of one model on one data set agree to this share.
_SAME = 1e-6


def times_in_statsmodels(source: Any) -> dict[str, np.ndarray]:
    """The outcome of a `PHReg`, whose rows are at risk at their very entry, and not only after."""
    times = {"time": source.endog, "event": source.status}
    if source.entry is not None and np.any(source.entry):
        times["entry"] = np.nextafter(np.asarray(source.entry, float), 0)
    if source.strata is not None:
        times["stratum"] = pd.factorize(np.asarray(source.strata))[0]
    return times


def _their_columns(fitter: Any, variables: pd.DataFrame) -> np.ndarray:
    matrix = attribute_of(fitter, "regressors").transform_df(variables)["beta_"]
    return matrix[fitter.params_.index].to_numpy(float)


def _refuse_other_data(fitter: Any, y: dict[str, Any], hazards: np.ndarray) -> None:
    """lifelines keeps each row's time, event and relative hazard, in an order of its own."""
    kept = attribute_of(fitter, "_predicted_partial_hazards_")
    ours = (y["time"], y["event"], hazards)
    theirs = (fitter.durations, fitter.event_observed, kept["P"])

    def in_order(columns: tuple[Any, ...]) -> np.ndarray:
        time, event, hazards = (np.asarray(column, float) for column in columns)
        rows = np.column_stack([time, event, hazards / hazards.mean()])
        return rows[np.lexsort(rows.T[::-1])]

    if len(hazards) != len(kept) or not np.allclose(in_order(ours), in_order(theirs), _SAME, 0):
        raise InputError(
            "`data` does not give the times and hazards that lifelines has. Pass the frame that it "
            "was fitted on."
        )


def from_lifelines(fitter: Any, data: Any, *, clusters: Any = None) -> Fit:
    """A `Fit` at the estimates of lifelines' `CoxPHFitter`, with no refit.

    Its formula, strata, late entry, weights and clusters carry over. Its weights become sampling
    weights if it has robust errors, and must otherwise be 1. Later arguments may name columns.

    Args:
        fitter: the `CoxPHFitter`, once it is fitted.
        data: the frame that it was fitted on.
        clusters: cluster labels; by default its `cluster_col`.

    Returns:
        The fit, once it is seen to give the source's own times and hazards.

    Example:
        >>> import lifelines.datasets
        >>> released = lifelines.datasets.load_rossi()
        >>> source = lifelines.CoxPHFitter().fit(released, "week", "arrest", formula="age + prio")
        >>> jd.from_lifelines(source, released).table.hazard_ratio.round(2).to_dict()
        {'age': 0.93, 'prio': 1.1}
    """
    kind = type(fitter).__name__
    if kind != "CoxPHFitter" or getattr(fitter, "baseline_estimation_method", "") != "breslow":
        raise InputError(
            f"from_lifelines takes a CoxPHFitter with its usual baseline, not this {kind}. Give "
            "time-varying covariates to `fit`, as Cox() with 'start + stop + event ~ x'."
        )
    if not hasattr(fitter, "params_"):
        raise InputError("This CoxPHFitter has not been fitted. Call its `fit` first.")
    rows = frame_rows(data)
    frame: Any = rows.frame
    of_times = {"entry": "entry_col", "time": "duration_col", "event": "event_col"}
    columns = {part: attribute_of(fitter, name) for part, name in of_times.items()}
    y = {"event": np.ones(len(frame))}
    y |= {part: rows.take_one(name, part).array for part, name in columns.items() if name}
    if fitter.strata:
        y["stratum"] = joint_codes(rows.take_columns(np.ravel(fitter.strata).tolist()))
    weights = fitter.weights_col and rows.take_one(fitter.weights_col, "weights").to_numpy(float)
    if weights is not None and not (fitter.robust or fitter.cluster_col or (weights == 1).all()):
        raise InputError(
            "lifelines takes these weights as counts, whose ties it treats as `fit` does not. For "
            "sampling weights, fit it with robust=True. For counts, give them to `fit` with Cox()."
        )
    transform = functools.partial(_their_columns, fitter)
    try:
        x = pd.DataFrame(transform(frame), columns=fitter.params_.index)
    except Exception as error:  # a formula is code
        raise InputError(f"lifelines' covariates cannot be made from `data`: {error}") from error
    given = columns_on(rows, fitter.cluster_col if clusters is None else clusters, "clusters")
    design = make_design(None, None, y, x, discrete=False, weights=weights, clusters=given)
    terms = " ".join(map(str, x.columns))
    used = [name for name in frame if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", terms)]
    design = through(design, lambda: frame[used], transform, True)
    theta = fitter.params_.to_numpy(float)
    penalty = UNKNOWN_PENALTY if np.any(fitter.penalizer) else PenaltyRule()
    hazards = np.exp(x.to_numpy() @ theta)
    _refuse_other_data(fitter, y, hazards)
    return adopt(
        Source("lifelines CoxPHFitter", Cox(), theta, None, hazards, rows, penalty), design
    )
