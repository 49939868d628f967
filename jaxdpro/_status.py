"""Failure as a value: why a fit or a test gave no p-value. A batch flags it; one test raises it."""

import enum
from collections.abc import Sequence

from jaxdpro._errors import FitError, InputError


class Status(enum.IntEnum):
    """Where several apply, the first is reported. Checkpoints store these names."""

    OK = 0
    BAD_DATA = enum.auto()
    LEVEL_ABSENT = enum.auto()
    OUT_OF_RANGE = enum.auto()
    NOT_PROBABILITIES = enum.auto()
    NOT_SUMMING_TO_ONE = enum.auto()
    SEPARATED = enum.auto()
    PERFECT_FIT = enum.auto()
    NOT_FINITE = enum.auto()
    FLAT = enum.auto()
    UNIDENTIFIED = enum.auto()
    TIED_QUANTILE = enum.auto()
    NOT_CONVERGED = enum.auto()
    KERNEL_NOT_FINITE = enum.auto()
    NOTHING_TO_TEST = enum.auto()
    NO_CONDITIONING = enum.auto()


REASONS: dict[int, str] = {
    Status.BAD_DATA: "The data have NaN or infinite values, or negative weights.",
    Status.LEVEL_ABSENT: "A level of the treatment has no rows.",
    Status.OUT_OF_RANGE: (
        "The outcome has values outside the model's range, such as negative counts."
    ),
    Status.NOT_PROBABILITIES: (
        "The function returns probabilities outside [0, 1]. Pass the index through a link such as "
        "jax.nn.sigmoid or jax.nn.softmax."
    ),
    Status.NOT_SUMMING_TO_ONE: (
        "The function's probabilities do not sum to 1. Return one for every level, the "
        "base included."
    ),
    Status.SEPARATED: (
        "Complete separation: the covariates predict a level of the treatment perfectly, so the "
        "likelihood has no maximum and the groups do not overlap. Remove the covariate that gives "
        "the treatment away."
    ),
    Status.PERFECT_FIT: "The model fits the data exactly, so there is nothing to test.",
    Status.NOT_FINITE: (
        "The model or its derivative is NaN or infinite on these data. Look for a logarithm, root "
        "or power of zero or of a negative number, and try another `init`."
    ),
    Status.FLAT: (
        "The model's Jacobian in theta is zero on every row. If it has a step in theta, "
        "write it as Moments with `score=`, or use Quantile; otherwise try another `init`."
    ),
    Status.UNIDENTIFIED: (
        "There is no estimate: the instruments do not identify theta. There are fewer moments than "
        "parameters, or some combination of the parameters moves none of them. Add instruments (a "
        "function in `instruments=` must supply its own constant), or fix a parameter."
    ),
    Status.TIED_QUANTILE: (
        "Many rows lie exactly on the fitted quantile, so the outcome is not continuous there and "
        "P(y <= quantile | x) cannot equal tau. Model P(y <= c | x) with Logit instead."
    ),
    Status.NOT_CONVERGED: (
        "The fit did not converge. Try another `init`, the default optimizer, or a `penalty`."
    ),
    Status.KERNEL_NOT_FINITE: "The kernel is NaN or infinite on these data. Rescale the columns.",
    Status.NOTHING_TO_TEST: (
        "There is nothing to test: the model is saturated, so it can match any function of the "
        "conditioning variables. Name further variables in `condition_on`."
    ),
    Status.NO_CONDITIONING: (
        "The fitted values or indexes to condition on are NaN or infinite, as the mean of a Cauchy "
        "distribution is. Condition on x, or give the model a finite `index=` and use link_test."
    ),
}
_OF_THE_FIT = (Status.SEPARATED, Status.NOT_FINITE, Status.UNIDENTIFIED, Status.NOT_CONVERGED)

# A fault that a model words for itself is numbered from here.
_FIRST_OWN = 100
_OWN_NAME = "MODEL_FAULT_"


def codes_of(messages: Sequence[str]) -> list[int]:
    """A status for each of a model's faults."""
    known = {message: status for status, message in REASONS.items()}
    return [int(known.get(message, _FIRST_OWN + k)) for k, message in enumerate(messages)]


def reasons_with(messages: Sequence[str]) -> dict[int, str]:
    """The words for every status of a model that has these faults."""
    return REASONS | dict(zip(codes_of(messages), messages, strict=True))


def priority(status: int) -> int:
    """A model's own fault explains any failure of the fit that comes with it."""
    return Status.OUT_OF_RANGE if status >= _FIRST_OWN else status


def error_for(status: int, message: str) -> Exception:
    return (FitError if status in _OF_THE_FIT else InputError)(message)


def status_name(status: int) -> str:
    return f"{_OWN_NAME}{status - _FIRST_OWN}" if status >= _FIRST_OWN else Status(status).name


def named_status(name: str) -> int:
    if name.startswith(_OWN_NAME):
        return _FIRST_OWN + int(name.removeprefix(_OWN_NAME))
    return Status[name]
