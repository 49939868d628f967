"""The errors and warnings that users see, and failure as a value, which a batch flags."""

import difflib
import enum
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral
from types import FrameType


class InputError(ValueError):
    """The data, the model or an option cannot be used as given.

    Example:
        >>> jd.fit(jd.Logit(), "smoker ~ age", births)
        Traceback (most recent call last):
        jaxdpro._errors.InputError: Unknown column 'age'. Did you mean 'mage'?
    """


class FitError(RuntimeError):
    """The model could not be estimated on these data.

    Example:
        >>> jd.fit(jd.Logit(), "smoker ~ mage + msmoke", births)
        Traceback (most recent call last):
        jaxdpro._errors.FitError: Complete separation: ... It is separated by 'msmoke'.
    """


class JaxdproWarning(UserWarning):
    """A result was produced, but something about it needs the reader's attention.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jd.JaxdproWarning):
        ...     jd.fit(jd.Logit(), "smoker ~ mage + I(2 * mage)", births)
        Traceback (most recent call last):
        jaxdpro._errors.JaxdproWarning: Columns collinear with earlier ones: ...
    """


def calling_frames() -> tuple[list[str], FrameType | None]:
    """The modules of the library's frames, from the one that asks; and the user's frame."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe(1)
    modules = []
    while frame and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        modules.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    return modules, frame


def warn(messages: Iterable[str]) -> None:
    """Issue each message as a warning that points at the caller's own line."""
    depth = len(calling_frames()[0]) + 1
    for message in messages:
        warnings.warn(message, JaxdproWarning, stacklevel=depth)


def as_cause(error: Exception) -> str:
    """An error from the user's code on one line, to be quoted in a message of ours."""
    return f"{type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that does not exist, with its nearest match."""
    choices = {str(choice).casefold(): choice for choice in known}
    near = difflib.get_close_matches(str(name).casefold(), choices, n=1)
    if near:
        return InputError(f"Unknown {what} {name!r}. Did you mean {choices[near[0]]!r}?")
    return InputError(f"Unknown {what} {name!r}. Choose from {listed(choices.values(), 20)}.")


def check_choice(what: str, name: object, known: Collection[str]) -> None:
    """Refuse anything but one of the known strings."""
    if not isinstance(name, str) or name not in known:
        raise unknown(what, name, known)


def check_count(what: str, value: object, least: int, most: int) -> None:
    """Refuse anything but a whole number within the limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"{what} must be a whole number from {least:,} to {most:,}, not {value!r}."
        )


def check_fraction(what: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = 0.0
    if not 0 < number < 1:
        raise InputError(f"{what} must be a number strictly between 0 and 1, not {value!r}.")
    return number


def check_one_sided(alpha: object) -> float:
    """Return the level of a one-sided bound."""
    level = check_fraction("alpha", alpha)
    if level > 0.5:
        raise InputError(f"alpha must be at most 0.5, not {level:g}. A 95% bound has alpha=0.05.")
    return level


class Status(enum.IntEnum):
    """Why a fit or a test gave no p-value.

    Where several apply, the first is reported. Checkpoints store these names.
    """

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
    FIRST_STEP_FAILED = enum.auto()
    EFFECTS_NOT_FOUND = enum.auto()
    ONE_CLUSTER = enum.auto()
    GROUP_IN_CLUSTERS = enum.auto()
    UNIT_IN_STRATA = enum.auto()
    CLUSTERS_IN_UNIT = enum.auto()
    WEIGHTS_IN_UNIT = enum.auto()
    GROUPS_TOO_LARGE = enum.auto()
    OFF_GLOBE = enum.auto()
    REACH_TOO_LONG = enum.auto()
    FEW_CLUSTERS = enum.auto()


# Residuals below this share of the terms that they are the difference of are rounding error.
EXACT_FIT = 1e-11

_DIFFER_IN_A_UNIT = (
    "differ within a level of the absorbed factor, or within a group. A conditional logit or a "
    "random intercept takes those rows together, so they must share theirs."
)
REASONS: dict[int, str] = {
    Status.BAD_DATA: (
        "The data have NaN or infinite values, negative weights, or an outcome that is no level of "
        "the treatment; or they could not be drawn."
    ),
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
        "The model's Jacobian in theta is zero on every row. If it has a step in theta, write "
        "that with <, > or `jnp.where`, outside any loop; otherwise try another `init`."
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
        "The fit did not converge. Try another `init`, more `starts`, the default optimizer, or a "
        "`penalty`."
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
    Status.FIRST_STEP_FAILED: "The first step could not be estimated.",
    Status.EFFECTS_NOT_FOUND: (
        "The absorbed effects did not converge. Their levels may be barely connected, or the "
        "outcome or the weights may span too many orders of magnitude. Absorb fewer factors."
    ),
    Status.ONE_CLUSTER: "`clusters` has a single cluster. The bootstrap needs many.",
    Status.GROUP_IN_CLUSTERS: (
        "A group lies in several `clusters`. Its rows depend on each other, so each cluster must "
        "hold whole groups, and `groups` cannot go with `time` or `location`."
    ),
    Status.UNIT_IN_STRATA: (
        "A unit or a group lies in several `strata`. Give all its rows the stratum that it was "
        "sampled from."
    ),
    Status.CLUSTERS_IN_UNIT: f"`clusters`, `time` or `location` {_DIFFER_IN_A_UNIT}",
    Status.WEIGHTS_IN_UNIT: f"`weights` {_DIFFER_IN_A_UNIT}",
    Status.GROUPS_TOO_LARGE: (
        "A data set has far larger or far more groups than the padding has room for. Draw groups "
        "of fixed sizes, and give a row that is absent the weight 0; or loop over `fit`."
    ),
    Status.OFF_GLOBE: (
        "With `latlon`, `location` must be the latitude, from -90 to 90 degrees, and then the "
        "longitude. Some rows are outside those ranges."
    ),
    Status.REACH_TOO_LONG: (
        "`reach` is so long that nearly all rows are related: they lie in fewer than 8 squares "
        "whose side is twice the reach. It is in the units of `location`, or with `latlon` in "
        "kilometres."
    ),
    Status.FEW_CLUSTERS: (
        "A test needs at least 6 clusters in each dimension, or 5 more sampling units than strata. "
        "With fewer, the bootstrap has too few distinct draws to reject at the 5% level. If "
        "smaller units are independent, give those as `clusters`. By default the clusters are the "
        "levels of the first absorbed factor, if there is one."
    ),
}
_OF_THE_FIT = (
    Status.SEPARATED,
    Status.NOT_FINITE,
    Status.UNIDENTIFIED,
    Status.NOT_CONVERGED,
    Status.EFFECTS_NOT_FOUND,
)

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
