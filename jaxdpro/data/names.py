"""Which column a name in a formula or a filter stands for."""

import keyword
import re
from typing import Any

import pandas as pd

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
