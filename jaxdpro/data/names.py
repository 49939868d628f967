"""What the names and the carets in a formula or a filter stand for."""

import ast
import keyword
import re
from typing import Any

import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(
    r"`(?P<ticked>[^`]*)`"
    r"""|(?<![\w.])Q\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)"""
    rf"|{STRING}"
    r"|(?<![\w.%])(?P<word>[^\W\d]\w*(?:\.\w+)*)"
)
_ALIAS = re.compile(r"\b_quoted_\d+_\b")
_ENDS_AN_OPERAND, _STARTS_AN_OPERAND = re.compile(r"[\w)\]'\"`]$"), re.compile(r"[\w(\['\"`]")


class Names:
    """Replaces the names that Python cannot parse, such as `class` and age.yrs, by identifiers."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._aliases: dict[str, tuple[str, str]] = {}  # to the name, and to how it was written

    def alias(self, name: str, written: str) -> str:
        alias = f"_quoted_{len(self._aliases)}_"
        self._aliases[alias] = (name, written)
        return alias

    def protected(self, text: str) -> str:
        return _PIECE.sub(self._protect, text)

    def _protect(self, piece: re.Match[str]) -> str:
        if piece["ticked"] is not None:
            return f" {self.alias(piece['ticked'], piece[0])} "
        if piece["quoted"] is not None:
            return self.alias(piece["quoted"], f"Q({piece['quoted']!r})")
        if (word := piece["word"]) is None:
            return piece[0]
        before, after = piece.string[: piece.start()].rstrip(), piece.string[piece.end() :].lstrip()
        parts = word.split(".")
        for count in range(len(parts) - after.startswith("("), 0, -1):
            name = ".".join(parts[:count])
            if count == 1:
                is_syntax = _ENDS_AN_OPERAND.search(before) or (
                    len(parts) == 1 and _STARTS_AN_OPERAND.match(after)
                )
                is_constant = name in ("True", "False", "None")
                if not keyword.iskeyword(name) or is_constant or is_syntax:
                    break
            if frames.find(self.frame, name) is not None:
                return ".".join([self.alias(name, name), *parts[count:]])
        return word

    def is_alias(self, identifier: str) -> bool:
        return identifier in self._aliases

    def name(self, identifier: str) -> str:
        """The name that the user meant."""
        return self._aliases.get(identifier, (identifier,))[0]

    def column(self, identifier: str) -> Any:
        """The frame's own label for it."""
        return frames.column(self.frame, self.name(identifier)).name

    def written(self, code: str) -> str:
        """The code in the user's words again."""
        return _ALIAS.sub(lambda found: self._aliases.get(found[0], ("", found[0]))[1], code)


def _is_number(node: ast.expr, names: Names) -> bool:
    """Whether code plainly gives a number, and not a truth value."""
    if isinstance(node, ast.Name):
        found = frames.find(names.frame, names.name(node.id))
        values = None if found is None else frames.column(names.frame, found)
        return values is not None and pd.api.types.infer_dtype(values) != "boolean"
    if isinstance(node, ast.BinOp):
        is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
        return not is_logical or _is_number(node.left, names) or _is_number(node.right, names)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.USub | ast.UAdd)
    return isinstance(node, ast.Constant) and not isinstance(node.value, bool)


def without_carets(code: str, names: Names) -> tuple[str, list[str]]:
    """The code with `^` as a power, as in R and Stata, and a note if it has one.

    Between truth values it stays Python's exclusive or.
    """
    nodes = ast.walk(ast.parse(code.strip(), mode="eval"))
    carets = [n for n in nodes if isinstance(n, ast.BinOp) and isinstance(n.op, ast.BitXor)]
    are_powers = {_is_number(caret, names) for caret in carets}
    start = f"`^` in {names.written(code.strip())!r}"
    if len(are_powers) > 1:
        raise InputError(f"{start} is both a power and an exclusive or. Write ** and != for them.")
    if are_powers == {True}:
        code = re.sub(rf"{STRING}|\^", lambda found: "**" if found[0] == "^" else found[0], code)
        return code, [
            f"{start} was read as a power. Write **, since Python's ^ is an exclusive or."
        ]
    return code, [f"{start} is an exclusive or. Write != for that, or ** for a power."] * len(
        are_powers
    )
