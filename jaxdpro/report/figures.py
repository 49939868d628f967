"""Figures from plain values. Each returns a Matplotlib figure, and opens no window."""

import io
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogitLocator, NullFormatter
from scipy.special import expit, logit

from jaxdpro._options import LEVEL_SLACK
from jaxdpro.report.escape import figure as literal
from jaxdpro.report.render import show_pvalue, to_precision

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_BLUE = "#0072B2"
_RED = "#D55E00"
_GREY = "#666666"
_COLOURS = (_BLUE, _RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MOST_COVARIATES = 25
# So many characters fit across a panel, and so many in small type.
_NARROW_LABEL = 32
_WIDE_LABEL = 44
_MOST_LINES = 12
# This widens a 95% interval to Bonferroni's for a heat map's 25 cells. One within it is faint.
_FOR_ALL_CELLS = 1.6
_FAINT = 0.2
# A level is rare if under this share of the rows take it, or do not.
_RARE = 0.1
# On a logit scale, a probability nearer than this to 0 or 1 is drawn at this distance.
_LEAST_SHOWN = 1e-6


class _NotebookFigure(Figure):
    """Shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = _NotebookFigure((width * columns, height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _wrapped(text: str, width: int) -> str:
    """A long label on several lines, with a new one for each condition or each term of a sum."""
    if len(text) <= width and "\n" not in text:
        return literal(text)
    parts = re.split(r"\n| (?=and |[-+] [\d.]+ \*)|(?<=^direction) ", text)
    lines = [line for part in parts for line in textwrap.wrap(part, width, break_on_hyphens=False)]
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], f"…{lines[-1]}"]
    return "\n".join(map(literal, lines))


def _histogram(axes: Axes, heights: np.ndarray, edges: np.ndarray, colour: str, label: str) -> None:
    """One outline, which is drawn far faster than a bar for each bin."""
    axes.stairs(heights, edges, fill=True, color=colour, alpha=0.5, label=label)


def bootstrap_distribution(
    draws: np.ndarray, statistic: float, critical: float, pvalue: float
) -> Figure:
    figure, (axes,) = _panels(1, 6, 3.4)
    _histogram(axes, *np.histogram(draws, 50, density=True), _BLUE, "Bootstrap draws")
    if np.isfinite(critical):
        axes.axvline(critical, color=_GREY, linestyle="--", linewidth=1, label="5% critical value")
    axes.axvline(
        statistic, color=_RED, linewidth=2, label=f"Statistic (p-value {show_pvalue(pvalue)})"
    )
    axes.set(xlabel="Cramér–von Mises statistic", ylabel="Density")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure


def pvalue_curve(
    pvalues: pd.Series,
    alpha: float,
    intervals: Sequence[tuple[float, float]],
    usual: tuple[float, float],
    whole: bool,
) -> Figure:
    """P-values by a parameter's value. Unless it is `whole`, only the part near the ends shows."""
    figure, (axes,) = _panels(1, 6, 3.6)
    values = pvalues.index.to_numpy()
    marks = np.array([*np.ravel(intervals), *usual, pvalues.idxmax()])
    marks = values if whole or np.isfinite(marks).sum() < 2 else marks[np.isfinite(marks)]
    margin = np.ptp(marks) * (0.03 if whole else 0.5) or 1.0
    limits = (marks.min() - margin, marks.max() + margin)
    axes.plot(values, pvalues.to_numpy(), color="black", linewidth=1.2)
    axes.axhline(alpha, color=_GREY, linestyle="--", linewidth=1)
    ends = np.reshape(intervals, (-1, 2)).clip(*limits).T
    axes.hlines([-0.06] * len(intervals), *ends, color=_BLUE, linewidth=5, label="Confidence set")
    if np.isfinite(usual).all():
        axes.hlines(-0.13, *usual, color=_RED, linewidth=5, label="Usual interval")
    if len(failed := values[pvalues.isna()]):
        axes.plot(failed, 0 * failed, "x", color=_GREY, label="Could not be tested")
    axes.set(xlabel=literal(str(pvalues.index.name)), ylabel="p-value", xlim=limits)
    axes.set(ylim=(-0.18, 1.02), yticks=np.linspace(0, 1, 6))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure


class ResidualPath(NamedTuple):
    term: str
    equation: str
    adjusted_pvalue: float
    positions: np.ndarray
    observed: np.ndarray
    band: np.ndarray
    edge: float | None = None  # of a subgroup


def quantile_plot(
    levels: np.ndarray, observed: np.ndarray, expected: np.ndarray, band: np.ndarray, axes: Axes
) -> None:
    """A quantile plot less its diagonal, next to which a large sample's band could not be seen."""
    axes.fill_between(expected, -band, band, color=_BLUE, alpha=0.2, linewidth=0)
    axes.axhline(0, color=_GREY, linewidth=0.6)
    axes.plot(expected, levels - observed, color=_RED)
    axes.set(xlabel="Uniform quantile", ylabel="Observed less uniform quantile", xlim=(0, 1))
    axes.set_title("Quantile plot of the\nprobability transforms", fontsize="medium")


def rootogram(
    firsts: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    band: np.ndarray,
    rows: int,
    outcome: str,
    axes: Axes,
) -> None:
    """Bars hang from the expected frequencies, so that one which fits ends in the band."""
    places = np.arange(len(firsts))
    top = np.sqrt(rows * expected)
    low, high = (top - np.sqrt(rows * np.maximum(expected + move, 0)) for move in (band, -band))
    axes.bar(places, -np.sqrt(rows * observed), 0.7, top, color=_RED, alpha=0.55)
    axes.bar(places, high - low, 1, low, color=_BLUE, alpha=0.2)
    axes.plot(places, top, ".-", color=_GREY, linewidth=1)
    axes.axhline(0, color=_GREY, linewidth=0.6)
    ends = [*(f"–{b - 1:,.0f}" * int(b > a + 1) for a, b in pairwise(firsts)), "+"]
    labels = [f"{a:,.0f}{end}" for a, end in zip(firsts, ends, strict=True)]
    step = -(-len(places) // (6 if firsts[-1] < 30 else 3))
    axes.set_xticks(places[::step], labels[::step], fontsize="small")
    axes.set(xlabel=literal(outcome), ylabel="√frequency")
    axes.use_sticky_edges = False
    axes.set_title("Rootogram, hanging from\nthe expected frequencies", fontsize="medium")


def _steps(axes: Axes, path: ResidualPath) -> tuple[Artist, Artist]:
    band = axes.fill_between(
        path.positions, -path.band, path.band, step="post", color=_BLUE, alpha=0.2, linewidth=0
    )
    if path.edge is not None:
        axes.axvline(path.edge, color=_GREY, linestyle="--", linewidth=1)
    return axes.step(path.positions, path.observed, where="post", color=_RED)[0], band


def _two_sums(axes: Axes, path: ResidualPath) -> tuple[Artist, Artist]:
    """A dummy's path is one flat step, so each of its two values has its own sum."""
    sums = path.observed * [1, -1]
    band = axes.bar([0, 1], 2 * path.band, 0.5, -path.band, color=_BLUE, alpha=0.2)[0]
    axes.set_xticks([0, 1], [f"{value:.3g}" for value in path.positions])
    axes.set_xlim(-0.6, 1.6)
    axes.use_sticky_edges = False
    return axes.plot([0, 1], sums, "o", color=_RED)[0], band


def residual_paths(
    paths: Sequence[ResidualPath], first: Callable[[Axes], None] | None = None
) -> Figure:
    """A panel of cumulative residuals for each path, after one that `first` draws."""
    count = len(paths) + (first is not None)
    names = [_wrapped(path.term, _WIDE_LABEL) for path in paths]
    further_lines = max((name.count("\n") for name in names), default=0)
    figure, panels = _panels(count, 3.4 if count > 1 else 6, 3.2 + 0.15 * further_lines)
    if first is not None:
        first(panels.pop(0))
    for axes, path, name in zip(panels, paths, names, strict=True):
        axes.axhline(0, color=_GREY, linewidth=0.6)
        is_dummy = len(path.positions) == 2 and path.edge is None
        line, band = (_two_sums if is_dummy else _steps)(axes, path)
        axes.set_xlabel(name, fontsize="medium" if len(name) <= _NARROW_LABEL else "small")
        title = f"{_wrapped(path.equation, _NARROW_LABEL)}\n"
        title += f"adjusted p-value {show_pvalue(path.adjusted_pvalue)}"
        axes.set_title(title, fontsize="medium")
    panels[0].set_ylabel("Cumulative residuals / √n")
    labels = ["Observed", "95% simultaneous band"]
    figure.legend([line, band], labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def mean_residuals(
    profiles: Sequence[tuple[list[str], list[np.ndarray], np.ndarray, np.ndarray]],
    equation: str,
    probability: str | None,
) -> Figure:
    """Mean residuals along one variable or two, with a panel for each profile.

    A profile has the labels and positions of its axes, the means, and their half-widths.
    The axis with the label `probability`, if there is one, holds a treatment's fitted values.
    """
    figure, panels = _panels(len(profiles), 4.2 if len(profiles) > 1 else 6, 3.3)
    for axes, (labels, positions, means, half_widths) in zip(panels, profiles, strict=True):
        axes.set_xlabel(_wrapped(labels[0], _WIDE_LABEL))
        if len(labels) == 1:
            axes.axhline(0, color=_GREY, linewidth=0.6)
            axes.errorbar(positions[0], means, half_widths, fmt="o", color=_RED, ecolor=_BLUE, ms=4)
            axes.set_ylabel("Mean residual, with 95% interval")
            inside = ((positions[0] > 0) & (positions[0] < 1)).all()
            if labels == [probability] and inside and _is_rare(positions[0].mean()):
                _use_logit_scale(axes)
            continue
        reach = np.nanmax([np.abs(means), 2 * half_widths], initial=0) or 1
        is_clear = np.abs(means) > _FOR_ALL_CELLS * half_widths
        cells = axes.imshow(
            means.T,
            "RdBu_r",
            vmin=-reach,
            vmax=reach,
            alpha=np.where(is_clear, 1, _FAINT).T,
            origin="lower",
            aspect="auto",
        )
        for axis, values in zip((axes.xaxis, axes.yaxis), positions, strict=True):
            ticks = to_precision(values.tolist(), float(np.ptp(values)))
            ticks = ticks if len(set(ticks)) == len(ticks) else [f"{v:.3g}" for v in values]
            axis.set_ticks(range(len(values)), ticks, fontsize="small")
        axes.set_ylabel(_wrapped(labels[1], _NARROW_LABEL))
        figure.colorbar(cells, ax=axes, label="Mean residual (faint within chance)")
    figure.suptitle(f"Mean residuals: {literal(equation)}", fontsize="medium")
    return figure


def subgroup_errors(table: pd.DataFrame, margin: float | None) -> Figure:
    """The size of each subgroup's mean residual between its bounds, with a marker for its sign."""
    names = table["subgroup"]
    if "equation" in table:
        names = names + " (" + table["equation"] + ")"
    labels = [_wrapped(name, _WIDE_LABEL) for name in names]
    figure, (axes,) = _panels(1, 8, 1.3 + 0.4 * len(table))
    places = -np.arange(len(table))
    axes.hlines(places, table["lower"], table["upper"], color=_BLUE, label="At least, and at most")
    means = table["mean"].to_numpy()
    for rows, marker, sign in ((means >= 0, "^", "positive"), (means < 0, "v", "negative")):
        if rows.any():
            style: dict[str, Any] = {"color": _RED, "label": f"A {sign} mean", "clip_on": False}
            axes.plot(np.abs(means[rows]), places[rows], marker, **style)
    if margin is not None:
        axes.axvline(margin, color=_GREY, linestyle="--", linewidth=1, label="Margin")
    axes.set_yticks(places, labels, fontsize="small")
    axes.locator_params("x", nbins=6)
    axes.set(xlabel="Size of the mean residual", xlim=(0, None), ylim=(0.5 - len(table), 0.5))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return figure


def _is_rare(share: float) -> bool:
    """Whether a level's probabilities would crowd into one end of a plain axis."""
    return not _RARE <= share <= 1 - _RARE


def _use_logit_scale(axes: Axes) -> None:
    axes.set_xscale("logit")
    axes.xaxis.set_major_locator(LogitLocator(nbins=6))
    axes.xaxis.set_major_formatter("{x:.7g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel(f"{axes.get_xlabel()}\n(logit scale)")


def overlap(
    probabilities: np.ndarray, codes: np.ndarray, levels: Sequence[object], reference: int
) -> Figure:
    """For each level, its fitted probability among the rows that took it and among the rest.

    Of two levels, the treated one is shown. A rare level's density is that of its log odds.
    """
    shown = [1 - reference] if len(levels) == 2 else range(len(levels))
    figure, panels = _panels(len(shown), 3.6 if len(shown) > 1 else 6, 2.8)
    for axes, t in zip(panels, shown, strict=True):
        values = probabilities[:, t]
        rare = _is_rare(np.mean(codes == t))
        if rare:
            values = logit(values.clip(_LEAST_SHOWN, 1 - _LEAST_SHOWN))
        edges = np.histogram_bin_edges(values, 30)
        for rows, colour, label in (
            (codes == t, _RED, "Took the level"),
            (codes != t, _BLUE, "Did not"),
        ):
            heights = np.histogram(values[rows], edges, density=True)[0]
            _histogram(axes, heights, expit(edges) if rare else edges, colour, label)
        axes.set(xlabel=f"Fitted probability of level {literal(str(levels[t]))}", ylabel="Density")
        if rare:
            _use_logit_scale(axes)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure


def balance(table: pd.DataFrame) -> Figure:
    """Each covariate's largest standardised difference over the contrasts, worst first."""
    worst = table[["before", "after"]].abs().groupby(table["covariate"]).max()
    worst = worst.loc[worst.max(axis=1).nlargest(_MOST_COVARIATES).index].sort_values("before")
    names = [literal(name) for name in worst.index]
    figure, (axes,) = _panels(
        1, 5 + max(1, 0.075 * max(map(len, names), default=0)), 1.4 + 0.24 * len(worst)
    )
    places = np.arange(len(worst))
    axes.hlines(places, worst["before"], worst["after"], color="#cccccc", zorder=0)
    axes.scatter(
        worst["before"], places, facecolor="white", edgecolor=_RED, label="Before weighting"
    )
    axes.scatter(worst["after"], places, color=_BLUE, label="After weighting")
    axes.axvline(0.1, color=_GREY, linestyle="--", linewidth=1)
    axes.set_yticks(places, names)
    axes.set(xlabel="Largest absolute standardised difference", xlim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def rejection_curves(pvalues: Mapping[str, np.ndarray]) -> Figure:
    """Rejection rate against the nominal level. A true model's curve follows the diagonal."""
    figure, (axes,) = _panels(1, 6, 3.8)
    levels = np.linspace(0, 0.2, 201)
    margin = 1.96 * np.sqrt(levels * (1 - levels) / max(min(map(len, pvalues.values())), 1))
    label = "Exact size, with 95% Monte Carlo error"
    axes.fill_between(levels, levels - margin, levels + margin, color="#dddddd", label=label)
    for place, (name, values) in enumerate(pvalues.items()):
        rates = np.searchsorted(np.sort(values), levels + LEVEL_SLACK) / max(len(values), 1)
        axes.plot(levels, rates, color=_COLOURS[place % len(_COLOURS)], label=literal(name))
    axes.set(xlabel="Nominal level", ylabel="Rejection rate", xlim=(0, 0.2), ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return figure


class Rates(NamedTuple):
    """A test's rejection rate in each cell of a study, and its Monte Carlo standard error."""

    rates: np.ndarray
    errors: np.ndarray


def _style_of_test(place: int, name: str) -> dict[str, Any]:
    """A marker as well as a colour, since a journal may print in grey."""
    colour = _COLOURS[place % len(_COLOURS)]
    return {"color": colour, "marker": "os^Dv"[place % 5], "markersize": 4, "label": literal(name)}


def _name_the_tests(figure: Figure, axes: Axes, tests: Mapping[str, Rates]) -> None:
    if len(tests) > 1:
        names = [literal(name) for name in tests]
        handles: Any = axes.containers
        figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)


def rejection_rates(
    cells: Sequence[str], tests: Mapping[str, Rates], level: float, what: str
) -> Figure:
    """A line for each cell of a study, with its rates and their 95% Monte Carlo intervals."""
    figure, (axes,) = _panels(1, 7.5, 1.1 + (0.16 + 0.1 * len(tests)) * len(cells))
    places = -np.arange(len(cells))
    for place, (name, (rates, errors)) in enumerate(tests.items()):
        heights = places - 0.6 * ((place + 0.5) / len(tests) - 0.5)
        axes.errorbar(rates, heights, xerr=1.96 * errors, ls="", **_style_of_test(place, name))
    axes.axvline(level, color=_GREY, linestyle="--", linewidth=1)
    axes.set_yticks(places, [literal(cell) for cell in cells], fontsize="small")
    axes.set(xlabel=what, xlim=(0, None))
    _name_the_tests(figure, axes, tests)
    return figure


def power_curves(
    along: pd.Series, panels: Sequence[str], tests: Mapping[str, Rates], level: float, what: str
) -> Figure:
    """Rates against one setting. Cells that have the same title in `panels` share a panel."""
    titles = list(dict.fromkeys(panels))
    figure, all_axes = _panels(len(titles), 5.5 if len(titles) == 1 else 3.4, 3.3)
    is_number = pd.api.types.is_numeric_dtype(along) and along.dtype != bool
    codes, names = pd.factorize(along.map(str))
    places = along.to_numpy() if is_number else codes
    for title, axes in zip(titles, all_axes, strict=True):
        cells = np.flatnonzero(np.array(panels) == title)
        cells = cells[np.argsort(places[cells], kind="stable")]
        for place, (name, (rates, errors)) in enumerate(tests.items()):
            style = _style_of_test(place, name)
            axes.errorbar(places[cells], rates[cells], 1.96 * errors[cells], **style)
        if not is_number:
            axes.set_xticks(range(len(names)), [literal(name) for name in names])
        axes.axhline(level, color=_GREY, linestyle="--", linewidth=1)
        axes.set(xlabel=literal(str(along.name)), ylim=(0, 1.02))
        axes.set_title(literal(title), fontsize="medium", wrap=True)
    figure.supylabel(what, fontsize="medium")
    _name_the_tests(figure, all_axes[0], tests)
    return figure
