"""Keep users' text as text, whatever it is written into."""

import html as _html
import re

# Control characters, and those that reverse the direction of what follows.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{bracket: "{" + bracket + "}" for bracket in "[]*"},  # or they would be arguments of \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def terminal(text: str) -> str:
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], text)


def html(text: str) -> str:
    return _html.escape(terminal(text))


def markdown(text: str) -> str:
    return _html.escape(re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", terminal(text)), quote=False)


def latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in terminal(text))


def figure(text: str) -> str:
    """Matplotlib reads what lies between two dollar signs as mathematics."""
    text = terminal(text)
    return (text if len(text) <= 48 else f"{text[:39]}…{text[-8:]}").replace("$", r"\$")
