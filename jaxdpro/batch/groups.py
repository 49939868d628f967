"""One test for each group of a data frame."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import FitError, InputError, JaxdproWarning, unknown, warn
from jaxdpro._options import LEVEL, Options, TestName
from jaxdpro.batch.settings import check_test
from jaxdpro.data.formula import parsing
from jaxdpro.data.rows import Rows, frame_rows, names_columns, places_among
from jaxdpro.fitting.first_step import regenerated
from jaxdpro.fitting.fit import Fit, fit, inside
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.inference.diagnosis.result import Diagnosis, diagnose, kernel_statistic
from jaxdpro.inference.specification import link_test, spec_test
from jaxdpro.models.base import Model, require_model
from jaxdpro.report.summary import Summary, values_of
from jaxdpro.runtime.arrays import padded_to_at_least
from jaxdpro.runtime.machine import progress

_OF_FIT = list(inspect.signature(fit).parameters)[5:]  # those after the model and the data
_OF_ONE_COLUMN = ("weights", "groups", "strata", "counts", "trials", "time")
_PER_ROW = (*_OF_ONE_COLUMN, "clusters", "location", "condition_on")
_COLUMNS = ("n", "statistic", "pvalue", "adjusted_pvalue", "reason", "notes")
_OF_A_DIAGNOSIS = ("term", "advice")
_FUNCTIONS: dict[str, Callable[..., Summary]] = {
    function.__name__: function for function in (spec_test, link_test, diagnose)
}
# Groups up to this size are padded to one shape; beyond it, padding costs more than compiling.
_COMMON_SIZE = 2048
_SAME_FRAME = "Fit it on the same data frame."


def holm(pvalues: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment over the p-values that are not NaN."""
    order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)).clip(
        max=1
    )
    return adjusted


Group: TypeAlias = pd.DataFrame | Rows


def _first_step_within(
    first: Fitted, places: np.ndarray, chosen: np.ndarray, group: Group
) -> tuple[Group, Fit]:
    """A first step fitted again on one group, and that group with its new outputs.

    `places` are where the step's rows lie in the frame, and the group's are the `chosen` ones.
    """
    keep = np.isin(places, chosen)
    again = first.on_rows(keep, "")
    frame = cast(pd.DataFrame, group.frame if isinstance(group, Rows) else group)
    at = places[keep] if isinstance(group, Rows) else pd.Index(chosen).get_indexer(places[keep])
    frame = regenerated(frame, at, first.outputs.values[keep], again.outputs.values)
    rows = dataclasses.replace(group, frame=frame) if isinstance(group, Rows) else frame_rows(frame)
    design = dataclasses.replace(again.design, rows=dataclasses.replace(rows, kept=at))
    return rows, Fit(dataclasses.replace(again, design=design))


def _test_group(
    model: Model,
    formula: str,
    group: Group,
    test: str,
    options: dict[str, Any],
    first_step: Callable[[Group], tuple[Group, Fit]] | None,
) -> dict[str, Any]:
    of_fit = {name: value for name, value in options.items() if name in _OF_FIT}
    of_test = {name: value for name, value in options.items() if name not in _OF_FIT}
    try:
        with warnings.catch_warnings(action="ignore", category=JaxdproWarning):
            if first_step is not None:
                group, of_fit["first_step"] = first_step(group)
            result = _FUNCTIONS[test](fit(model, formula, group, **of_fit), **of_test)
    except (InputError, FitError) as error:
        return {"n": len(group.kept if isinstance(group, Rows) else group), "reason": str(error)}
    values = values_of(result)
    if isinstance(result, Diagnosis):
        values |= {"statistic": kernel_statistic(result), "term": result.table["term"].iloc[0]}
    kept = {name: values.get(name) for name in ("n", "statistic", "pvalue", *_OF_A_DIAGNOSIS)}
    return {**kept, "notes": " ".join(values["notes"]) or None}


def spec_test_by(
    model: Model,
    formula: str,
    data: Any,
    by: str | Sequence[str],
    *,
    test: TestName = "spec_test",
    **options: Any,
) -> pd.DataFrame:
    """Fit and test the model within each group.

    Args:
        model: any model.
        formula: evaluated within each group.
        data: a pandas or polars frame.
        by: the column or columns that define the groups. Missing values form a group too.
            With `strata`, each group is a subpopulation of the whole survey.
        test: "spec_test", "link_test" or "diagnose".
        **options: the keyword arguments of `fit` and of the test. A `first_step` is fitted again
            within each group.

    Returns:
        A row for each group: the `by` columns, `n`, `statistic`, `pvalue`, Holm's
        `adjusted_pvalue`, the `reason` if it could not be tested, and any `notes` on its fit. A
        diagnosis adds its strongest `term` and its `advice`; its statistic is that of `spec_test`.

    References:
        Holm (1979), <https://www.jstor.org/stable/4615733>.

    Example:
        >>> table = jd.spec_test_by(jd.Logit(), "smoker ~ mage + medu", births, by="fbaby")
        >>> table[["fbaby", "n", "pvalue", "adjusted_pvalue"]]
           fbaby     n  pvalue  adjusted_pvalue
        0      0  2053   0.001            0.002
        1      1  1701   0.010            0.010
    """
    require_model(model)
    known = [*_OF_FIT, *list(inspect.signature(diagnose).parameters)[1:]]
    for name in options.keys() - known:
        raise unknown("option", name, known)
    n_boot = Options.among(options).n_boot
    check_test(test, options)
    if test != "diagnose":
        options.pop("families", None)
    if test == "link_test":
        options.pop("condition_on", None)
    rows = data if isinstance(data, Rows) else frame_rows(data)
    frame = cast(pd.DataFrame, rows.frame)
    parsing.parse(formula, frame)
    if not names_columns(by):
        raise InputError("`by` must be a column name or a list of them.")
    keys = [by] if isinstance(by, str) else list(by)
    labels = rows.take_columns(keys).reset_index(drop=True)
    numbers = labels.groupby(keys, dropna=False, observed=True).ngroup().to_numpy()
    sizes = np.bincount(numbers)
    if len(sizes) > _limits.GROUPS:
        raise InputError(f"`by` makes {len(sizes):,} groups, and the limit is {_limits.GROUPS:,}.")
    for name in _PER_ROW[:-1]:
        take = rows.take_one if name in _OF_ONE_COLUMN else rows.take
        if options.get(name) is not None:
            take(options[name], name)  # a slip here is no single group's fault
    arrays = {
        name: rows.take(options[name], name)
        for name in _PER_ROW
        if options.get(name) is not None and not rows.is_names(options[name])
    }

    groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(sizes)[:-1])
    first = None
    if options.get("first_step") is not None:
        first = inside(options["first_step"])
        places = rows.kept[places_among(first.design.rows, rows, None, "first_step", _SAME_FRAME)]
    results = []
    with progress("Groups") as advance:
        for positions in groups:
            group: pd.DataFrame | Rows = rows.keeping(positions)
            own = {}
            if options.get("strata") is None:  # a survey's subpopulation keeps the whole design
                group = frame.iloc[rows.kept[positions]]
                own = {name: table.iloc[positions] for name, table in arrays.items()}
            size = min(max(1 << len(positions).bit_length(), _COMMON_SIZE), int(sizes.max()))
            within = None
            if first is not None:
                within = functools.partial(_first_step_within, first, places, rows.kept[positions])
            with padded_to_at_least(size):
                results.append(_test_group(model, formula, group, test, options | own, within))
            advance(len(positions) / len(numbers))
    table = pd.DataFrame(
        results, columns=_COLUMNS + _OF_A_DIAGNOSIS if test == "diagnose" else _COLUMNS
    )
    table = table.assign(adjusted_pvalue=holm(table["pvalue"].to_numpy(float)))
    tested = int(table["pvalue"].notna().sum())
    counts = table.notna().sum()
    notes = [
        f"{counts[name]:,} of {len(table):,} groups {what}; see the column {name!r}."
        for name, what in (("reason", "could not be tested"), ("notes", "have warnings"))
        if counts[name]
    ]
    if tested / (n_boot + 1) > LEVEL:
        notes.append(
            f"With {tested:,} groups and {n_boot:,} draws no adjusted p-value can reach {LEVEL}. "
            f"Raise n_boot to {round(tested / LEVEL):,} or more."
        )
    warn(notes)
    names = labels.iloc[[positions[0] for positions in groups]].reset_index(drop=True)
    names = names.rename(columns={name: f"{name} (group)" for name in table.columns})
    return pd.concat([names, table], axis=1)
