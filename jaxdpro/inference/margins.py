"""A margin, which is the largest error that does not matter, and the three verdicts on one."""

import math
from numbers import Real
from typing import Any, Literal

from jaxdpro._errors import InputError

Verdict = Literal["within", "beyond", "undecided"]


def check_margin(margin: Any) -> float | None:
    """Return the largest error that does not matter, if there is one."""
    if margin is None:
        return None
    number = margin.item() if getattr(margin, "shape", None) == () else margin
    if isinstance(number, bool) or not (isinstance(number, Real) and 0 < float(number) < math.inf):
        raise InputError(
            f"margin must be a positive number, the largest error that does not matter, not "
            f"{margin!r}."
        )
    return float(number)


def verdict_on(least: float, most: float, margin: float) -> Verdict:
    """From two bounds on an error's size. Bounds that are NaN decide nothing."""
    return "within" if most < margin else "beyond" if least > margin else "undecided"


def on_the_margin(subject: str, verdict: Verdict | None, margin: float | None) -> str:
    """The verdict as a sentence, which is empty if there is none."""
    if verdict is None:
        return ""
    if verdict == "undecided":
        return (
            f"There are too few rows to say whether {subject} is within the margin of {margin:g}."
        )
    return f"{subject.capitalize()} is {verdict} the margin of {margin:g}."
