"""The parts of a formula that formulaic never sees: absorbed factors, and a first stage.

y ~ x | firm + industry^year        y ~ x | firm | d ~ z        y ~ x + [d ~ z]

A term strata(centre), as R's survival package writes it, is such a factor too. A term (1 | school)
names the groups of a random intercept, as in lme4.
"""

import re
from typing import NamedTuple

from jaxdpro._errors import InputError
from jaxdpro.data.formula.expressions import STRING

_PIECE = re.compile(rf"`[^`]*`|{STRING}|.", re.DOTALL)
_COLUMN = re.compile(r"`(?P<ticked>[^`]*)`|Q\((['\"])(?P<quoted>.*)\2\)|(?P<word>[^\W\d][\w.]*)")
_FORMS = "'y ~ x | firm + year', 'y ~ x | d ~ z', 'y ~ x | firm | d ~ z' or 'y ~ x + [d ~ z]'"


class Parts(NamedTuple):
    """A formula's text in parts. One that it does not have is empty."""

    main: str
    absorbed: str = ""
    endogenous: str = ""
    instruments: str = ""
    grouping: str = ""

    def __str__(self) -> str:
        first_stage = self.endogenous and f"{self.endogenous} ~ {self.instruments}"
        main = f"{self.main} + (1 | {self.grouping})" if self.grouping else self.main
        return " | ".join(filter(None, [main, self.absorbed, first_stage]))


def _outline(text: str) -> str:
    """The text with spaces for whatever is inside brackets or quotes."""
    depth = 0
    shown = []
    for piece in _PIECE.findall(text):
        depth -= piece in ")]}"
        shown.append(piece if len(piece) == 1 and not depth else " " * len(piece))
        depth += piece in "([{"
    return "".join(shown)


def _split(text: str, symbols: str) -> list[str]:
    """The text between those of the symbols that are outside all brackets and quotes."""
    cuts = [place for place, symbol in enumerate(_outline(text)) if symbol in symbols]
    ends = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[start + 1 : end].strip() for start, end in ends]


def _without(main: str, term: re.Match[str], example: str) -> str:
    """The main part without a term, which must stand alone."""
    before = main[: term.start()].rstrip()
    after = main[term.end() :].strip()
    if not before.endswith(("+", "~")) or after[:1] not in ("", "+", "-"):
        text = main[term.start() : term.end()]
        raise InputError(f"{text} must be added to the formula, as in {example!r}.")
    return f"{before[:-1].rstrip() if before.endswith('+') else f'{before} 1'} {after}".strip()


def _without_brackets(main: str) -> tuple[str, list[str]]:
    """The main part without any [d ~ z], and what those brackets held."""
    stages = []
    for found in reversed(list(re.finditer(r"\[ *\]", _outline(main)))):
        inside = main[found.start() + 1 : found.end() - 1]
        if len(_split(inside, "~")) == 1:
            continue
        stages.append(inside)
        main = _without(main, found, "y ~ x + [d ~ z]")
    return main, stages


def _without_strata(main: str) -> tuple[str, list[str]]:
    """The main part without any strata(a, b), and the factors that those name."""
    factors: list[str] = []
    for found in reversed(list(re.finditer(r"(?<![\w.])strata\( *\)", _outline(main)))):
        term = main[found.start() : found.end()]
        factors[:0] = _split(term.removeprefix("strata(")[:-1], ",")
        main = _without(main, found, "time + event ~ x + strata(centre)")
    return main, factors


def _without_grouping(main: str) -> tuple[str, str]:
    """The main part without any (1 | school), and the factor that it names."""
    factors = []
    for found in reversed(list(re.finditer(r"(?<![\w.)\]])\( *\)", _outline(main)))):
        varying, *by = _split(main[found.start() + 1 : found.end() - 1], "|")
        if not by:
            continue
        factors.append(by[-1])
        if varying != "1" or len(factors) > 1 or len(_split(by[-1], "/+")) > 1:
            raise InputError(
                "Random slopes, and intercepts at several levels, are not built in, and "
                f"{main[found.start() : found.end()]} asks for those. Write a group's likelihood "
                "as a GroupMoments; or keep one (1 | group), with any larger units as `clusters`."
            )
        main = _without(main, found, "y ~ x + (1 | school)")
    return main, "".join(factors)


def parts_of(text: str) -> Parts:
    main, *others = _split(text, "|")
    main, grouping = _without_grouping(main)
    main, stages = _without_brackets(main)
    main, strata = _without_strata(main)
    others += [" + ".join(strata)] if strata else []
    if not (others or stages):
        return Parts(main, grouping=grouping) if grouping else Parts(text)
    if grouping:
        raise InputError(
            f"A random intercept cannot go with absorbed effects, strata or instruments, as in "
            f"{text!r}. Write another factor as dummies, as in C(year)."
        )
    stages += [part for part in others if len(_split(part, "~")) > 1]
    absorbed = [part for part in others if part not in stages]
    sides = _split(stages[0], "~") if stages else []
    if len(stages) > 1 or len(absorbed) > 1 or len(sides) > 2 or not all([*sides, *absorbed]):
        raise InputError(f"The formula {text!r} must have one of the forms {_FORMS}.")
    return Parts(main, "" if absorbed in ([], ["0"], ["1"]) else absorbed[0], *sides)


def _column_in(text: str, factor: str) -> str:
    if (found := _COLUMN.fullmatch(re.sub(r"^C\(\s*(.*?)\s*\)$", r"\1", text))) is not None:
        return found["ticked"] or found["quoted"] or found["word"]
    if "[" in factor:
        raise InputError(
            f"Varying slopes, as in {factor!r}, cannot be absorbed. Write them as regressors, as "
            "in C(state):year."
        )
    raise InputError(
        f"A factor after a bar must be a column, or several joined by ^ or :, not {factor!r}. Make "
        "it a column of the data."
    )


def columns_of_factors(part: str) -> list[list[str]]:
    """For each factor in an `absorbed` or `grouping` part, the columns that make its levels."""
    factors = _split(part, "+") if part else []
    return [[_column_in(text, factor) for text in _split(factor, "^:")] for factor in factors]
