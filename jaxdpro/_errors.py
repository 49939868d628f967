"""The errors and warnings that users see."""

import difflib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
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
