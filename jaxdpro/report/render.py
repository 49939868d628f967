"""What a result has to say, and that written out as text, Markdown, LaTeX or an HTML fragment."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._version import __version__
from jaxdpro.report import escape

RESULT_FORMAT = 1


class Table(NamedTuple):
    caption: str
    frame: pd.DataFrame


@dataclasses.dataclass(frozen=True)
class Document:
    title: str
    verdict: str = ""
    facts: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    tables: Sequence[Table] = ()
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    notes: Sequence[str] = ()


def plain(value: Any) -> Any:
    """Lists, dicts, text and finite numbers only, as strict JSON needs. NaN becomes None."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def versioned(values: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": RESULT_FORMAT, "jaxdpro_version": __version__, **plain(values)}


_WIDTH = 88
_WIDEST_CELL = 44  # characters; a longer text, such as a formula, is wrapped
_SMALLEST_PVALUE = 0.00005  # anything less would be shown as 0.0000
_SMALLEST_FIXED = 1e-3  # a column of smaller numbers reads better with exponents


def show(value: Any) -> str:
    """A value as it is shown: four significant digits, and a dash for what is missing."""
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value))
    if isinstance(value, dict):
        return "; ".join(f"{name}: {show(entry)}" for name, entry in value.items())
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "-"
    if isinstance(value, int | np.integer):
        return f"{value:,}" if abs(int(value)) >= 10_000 else str(value)
    if isinstance(value, float):
        if 100 <= abs(value) < 1e9:
            return f"{value:.2f}" if abs(value) < 1e4 else f"{value:,.0f}"
        return f"{value:.4g}"
    return str(value)


def to_precision(values: Sequence[float], error: float) -> list[str]:
    """Numbers as text, to the second digit of their error; or to two places if that is unknown."""
    places = max(1 - math.floor(math.log10(error or 1)), 0) if math.isfinite(error) else 2
    return [f"{value:z,.{places}f}" for value in values]


def show_pvalue(value: float) -> str:
    return "-" if np.isnan(value) else "<0.0001" if value < _SMALLEST_PVALUE else f"{value:.4f}"


def _column(name: str, values: pd.Series) -> list[str]:
    """Numbers of like size get the same decimals, so that their points line up."""
    if values.dtype != float:
        return [show(value) for value in values]
    if name.endswith("pvalue"):
        return [show_pvalue(value) for value in values]
    sizes = values.abs()[np.isfinite(values) & (values != 0)]
    if not (len(sizes) and _SMALLEST_FIXED <= sizes.max() < min(1e4, 100 * sizes.min())):
        return [show(value) for value in values]
    most = max(3 - int(np.floor(np.log10(sizes.max()))), 2)
    decimals = next(k for k in range(most + 1) if k == most or sizes.round(k).equals(sizes))
    return ["-" if np.isnan(value) else f"{value:.{decimals}f}" for value in values]


def _cells(frame: pd.DataFrame, quote: Callable[[str], str]) -> tuple[list[list[str]], list[bool]]:
    """The header and rows as escaped text, and which columns are numbers."""
    columns = []
    for name, values in frame.items():
        columns.append([quote(cell) for cell in (str(name), *_column(str(name), values))])
    numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    return [list(row) for row in zip(*columns, strict=True)], numeric


def _lines(document: Document) -> list[str]:
    """What follows the tables."""
    options = ", ".join(f"{name}={value!r}" for name, value in document.options.items())
    return [*([f"Options: {options}"] if options else []), *(f"Note: {n}" for n in document.notes)]


def _wrapped_row(row: list[str]) -> list[tuple[str, ...]]:
    """The row as lines of cells, none of which is too wide."""
    wrapper = textwrap.TextWrapper(_WIDEST_CELL, subsequent_indent="  ", break_on_hyphens=False)
    cells = [wrapper.wrap(cell) if len(cell) > _WIDEST_CELL else [cell] for cell in row]
    return list(itertools.zip_longest(*cells, fillvalue=""))


def _latex_columns(frame: pd.DataFrame) -> str:
    """Columns of long text share a part of the line, within which they wrap."""
    rows, numeric = _cells(frame, str)
    are_long = [max(map(len, column)) > _WIDEST_CELL for column in zip(*rows, strict=True)]
    share = (0.7 if len(numeric) <= 2 else 0.5) / max(sum(are_long), 1)
    return "".join(
        rf"p{{{share:.2f}\linewidth}}" if is_long else "lr"[is_number]
        for is_long, is_number in zip(are_long, numeric, strict=True)
    )


def text(document: Document) -> str:
    def wrapped(line: str, indent: str = "") -> str:
        safe = escape.terminal(line)
        return textwrap.fill(safe, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)

    title = escape.terminal(document.title)
    blocks = [f"{title}\n{'=' * min(len(title), _WIDTH)}", wrapped(document.verdict)]
    width = max(map(len, document.facts), default=0) + 2
    facts = (f"{name:<{width}}{show(value)}" for name, value in document.facts.items())
    blocks.append("\n".join(wrapped(line, " " * width) for line in facts))
    for caption, frame in document.tables:
        whole, numeric = _cells(frame, escape.terminal)
        rows = [line for row in whole for line in _wrapped_row(row)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        layout = "  ".join(f"{{:{'<>'[n]}{w}}}" for n, w in zip(numeric, widths, strict=True))
        lines = [f"  {layout.format(*row)}".rstrip() for row in rows]
        blocks.append("\n".join([wrapped(caption), *lines]))
    blocks.append("\n".join(wrapped(line, "  ") for line in _lines(document)))
    return "\n\n".join(filter(None, blocks))


def markdown(document: Document) -> str:
    quote = escape.markdown
    blocks = [f"### {quote(document.title)}", quote(document.verdict)]
    blocks.append("\n".join(f"- {name}: {quote(show(v))}" for name, v in document.facts.items()))
    for caption, frame in document.tables:
        (header, *rows), numeric = _cells(frame, quote)
        rule = ["---:" if number else "---" for number in numeric]
        table = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        blocks += [quote(caption), table]
    return "\n\n".join(filter(None, [*blocks, *map(quote, _lines(document))])) + "\n"


def latex(document: Document) -> str:
    facts = pd.DataFrame({"": list(document.facts), "value": map(show, document.facts.values())})
    blocks = []
    for caption, frame in [*([("", facts)] if len(facts) else []), *document.tables]:
        rows, _ = _cells(frame, escape.latex)
        header, *body = (" & ".join(row) + r" \\" for row in rows)
        title = escape.latex(": ".join(filter(None, (document.title, caption))))
        lines = [
            r"\begin{table}[ht]\centering",
            rf"\caption{{{title}}}",
            rf"\begin{{tabular}}{{{_latex_columns(frame)}}}",
            *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join([*blocks, *map(escape.latex, _lines(document))]) + "\n"


def html(document: Document) -> str:
    quote = escape.html
    parts = [f"<h3>{quote(document.title)}</h3>"]
    if document.verdict:
        parts.append(f'<p class="verdict">{quote(document.verdict)}</p>')
    if document.facts:
        facts = (
            f"<tr><th>{quote(name)}</th><td>{quote(show(value))}</td></tr>"
            for name, value in document.facts.items()
        )
        parts.append(f'<table class="facts">{"".join(facts)}</table>')
    for caption, frame in document.tables:
        rows, numeric = _cells(frame, quote)
        header, *body = (
            "".join(
                f'<{tag} style="text-align:{"right" if number else "left"}">{cell}</{tag}>'
                for cell, number in zip(row, numeric, strict=True)
            )
            for tag, row in zip(["th"] + ["td"] * len(frame), rows, strict=True)
        )
        parts.append(
            f"<table><caption>{quote(caption)}</caption><thead><tr>{header}</tr></thead>"
            f"<tbody>{''.join(f'<tr>{row}</tr>' for row in body)}</tbody></table>"
        )
    parts += [f'<p class="note">{quote(line)}</p>' for line in _lines(document)]
    return "<section>" + "\n".join(parts) + "</section>"
