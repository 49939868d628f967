"""The test along the estimator's own instruments, H = G / Var(y | x), and when it is the default.

The paper projects by least squares, H = G. Where the variance is very uneven that is a poor
estimator, w is far from e, and a few rows decide the statistic.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxdpro.core.moments import FittedEquations
from jaxdpro.fitting.checks.doubts import level_counts
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.variance import is_uneven
from jaxdpro.runtime.arrays import AnyArray

# By simulation, the paper's projection rejects too many true models where a level has fewer than
# 100 of the n rows, or fewer than 2√n. That ends once it has the ample number, or the ample share.
_RARE_ROWS = 100
_RARE_ROOTS = 2.0
_AMPLE_ROWS = 250
_AMPLE_SHARE = 0.15


def needs_oblique(data: Data, estimate: Optimum) -> Any:
    """Whether the model has a variance function or a rare level, so that H = G is invalid.

    A treatment's scores also depend on any offset, and its H = G / Var need not.
    """
    copies = data.sampling.copies
    if estimate.probabilities is None:
        return is_uneven(estimate.variances, copies)
    if data.roles.offset:
        return np.True_
    n = copies.sum()
    rarest = level_counts(data.y, copies, estimate.probabilities.shape[1]).min()
    is_few = rarest < (_RARE_ROOTS * n**0.5).clip(_RARE_ROWS, _AMPLE_ROWS)
    return is_few & (rarest < _AMPLE_SHARE * n)


def made_oblique(hypothesis: FittedEquations, function: AnyArray | None) -> FittedEquations:
    """The hypothesis under H = G / Var. It stays as it is if the estimator assumes no variance."""
    own = hypothesis.level_variances if function is None else function[None]
    return dataclasses.replace(hypothesis, oblique=own)
