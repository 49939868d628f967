"""Line up a first step's influence function with the rows of the fit that uses its estimate."""

import numpy as np
from jaxtyping import Float

from jaxdpro._errors import InputError
from jaxdpro.data.design import Design
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.running import influence_of

_SAME_ROWS = (
    "Fit both steps on the same rows. If the second equation holds on only some of them, as after "
    "selection, fill its missing values and say so with Moments(where=...)."
)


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
    places = first.design.places_among(design, "first_step", _SAME_ROWS)
    values = influence_of(first.model, first.estimate, first.sample, first.penalty)
    values = values[: first.design.n, first.own]
    if (reported := first.estimation.reported) is not None:
        values = values @ reported.coefficients.matrix.T
    carried = np.zeros((design.n, values.shape[1]))
    carried[places] = values
    return carried
