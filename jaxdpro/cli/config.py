"""Config files, and the flags of `jaxdpro test` read as one."""

import re
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model

from jaxdpro._errors import InputError, unknown
from jaxdpro._files import check_format_version
from jaxdpro._options import FIELDS, Families

CONFIG_FORMAT = 1


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class _OptionTable(_Table):
    def test_options(self) -> dict[str, Any]:
        """The keys that go to the test. One that is left out keeps its default."""
        return self.model_dump(include={*FIELDS, "test"}, exclude_none=True)


def _in_toml(kind: Any) -> Any:
    """An option's type as a config writes it. `Options` checks the choices, with better words."""
    if kind in (int, bool, bool | None):
        return kind
    if kind == Families:
        return str | list[str]
    takes_numbers = Sequence[float] in typing.get_args(kind)
    return str | list[float] | dict[str, float] if takes_numbers else str


if typing.TYPE_CHECKING:
    TestKeys = _OptionTable
else:
    TestKeys = create_model(
        "TestKeys",
        __base__=_OptionTable,
        **{name: (_in_toml(field.type) | None, None) for name, field in FIELDS.items()},
    )


class ModelKeys(TestKeys):
    formula: str
    model: str = "logit"
    name: str | None = None
    tau: float = 0.5
    distribution: bool = False
    lower: float | None = None
    upper: float | None = None
    order: list[str | bool | int | float] | None = None
    weights: str | None = None
    clusters: str | list[str] | None = None
    strata: str | None = None
    counts: str | None = None
    trials: str | None = None
    penalty: str | None = None
    groups: str | None = None
    serial: int | None = None
    time: str | None = None
    location: str | list[str] | None = None
    reach: float | None = None
    latlon: bool = False
    starts: int = 1
    fixed: str | list[str] | None = None
    first_step: str | None = None
    condition_on: str | list[str] | None = None
    predicted: str | list[str] | None = None
    folds: str | None = None
    diagnose: bool = False
    misfit: bool = True
    equivalence: bool = True
    margin: float | None = None
    share: float = 0.1
    refine: bool = False
    max_terms: int = 10
    holdout: float = 0
    marginal_effects: bool = False
    by: str | list[str] | None = None
    outcome: str | None = None
    estimand: str = "ate"
    reference: str | bool | int | float | None = None
    effects_n_boot: int = 999
    trim: float | list[float] | None = None
    outcome_model: str | None = None
    outcome_formula: str | None = None
    outcome_predicted: list[str] | None = None
    scale: str = "difference"
    censoring: str | None = None
    shift: bool = True
    shift_margin: float | None = None
    confidence_set: str | list[str] | None = None


class _File(_Table):
    format_version: int = CONFIG_FORMAT
    title: str | None = None
    report: str | None = None
    save: list[str] = []


class Analysis(_File):
    data: str | None = None
    dataset: str | None = None
    filter: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    models: list[ModelKeys] = Field(min_length=1)


class VariantKeys(TestKeys):
    test: str | None = None


class StudyKeys(VariantKeys):
    designs: list[str] = Field(min_length=1)
    n: list[int] = Field(min_length=1)
    d: list[int] = Field(min_length=1)
    reps: int = 1000
    options: list[VariantKeys] = Field([VariantKeys()], min_length=1)
    grid: dict[str, list[bool | int | float | str]] = Field({})
    null: dict[str, bool | int | float | str] | None = None
    truth: dict[str, float | list[float]] | None = None
    rivals: dict[str, str] = Field({})


class Studies(_File):
    checkpoint: str | None = None
    studies: list[StudyKeys] = Field(min_length=1)


def _explain(fault: Any, file_keys: list[str], table_keys: list[str]) -> InputError:
    place = fault["loc"]
    if fault["type"] != "extra_forbidden":
        shown = place[:3] if place[0] in ("models", "studies") else place[:1]
        where = " ".join(str(part + 1) if isinstance(part, int) else part for part in shown)
        return InputError(f"In the config, {where}: {fault['msg']}.")
    if place[-1] in (*file_keys, *table_keys):
        return InputError(f"The key {place[-1]!r} belongs further up, outside this table.")
    return unknown("key", place[-1], [*table_keys, *file_keys, "studies"])


def _validated(kind: type[Analysis | Studies], values: Mapping[str, Any]) -> Analysis | Studies:
    """Keys of a [[models]] or [[studies]] table may stand at the top, as defaults for all."""
    many = "models" if kind is Analysis else "studies"
    table_keys = list(ModelKeys.model_fields if kind is Analysis else StudyKeys.model_fields)
    defaults = {key: value for key, value in values.items() if key in table_keys}
    top = {key: value for key, value in values.items() if key not in defaults}
    tables = top.setdefault(many, [{}])
    if isinstance(tables, list):
        top[many] = [defaults | table if isinstance(table, dict) else table for table in tables]
    try:
        return kind.model_validate(top)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is the better message.
        fault = max(error.errors(), key=lambda fault: fault["type"] == "extra_forbidden")
        raise _explain(fault, list(kind.model_fields), table_keys) from error


def load(path: Path) -> Analysis | Studies:
    from jaxdpro.io.decoding import decode

    try:
        values = tomllib.loads(decode(path.read_bytes(), None)[0])
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the config {str(path)!r}: {cause}.") from error
    check_format_version(values.get("format_version", CONFIG_FORMAT), CONFIG_FORMAT, path)
    return (
        _validated(Studies, values)
        if {"studies", "designs"} & values.keys()
        else _validated(Analysis, values)
    )


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _numbers(text: str, rule: str) -> list[float]:
    try:
        return [float(part) for part in _split(text)]
    except ValueError as error:
        raise InputError(rule) from error


def from_flags(flags: Mapping[str, Any]) -> Analysis | Studies:
    values = {key: value for key, value in flags.items() if value not in (None, (), [])}
    values = {key: values[key] for key in values.keys() - {"as_json", "report", "save"}}
    values["data"] = str(values.pop("file"))
    for repeated in values.keys() & {"by", "fixed", "confidence_set"}:
        values[repeated] = list(values[repeated])
    for listing in values.keys() & {"order", "families", "outcome_predicted"}:
        values[listing] = _split(values[listing])
    if "," in values.get("predicted", ""):
        values["predicted"] = _split(values["predicted"])
    if "trim" in values:
        ends = _numbers(values["trim"], "--trim must be a number such as 0.1, or two: 0.05,0.9.")
        values["trim"] = ends[0] if len(ends) == 1 else ends
    if "," in values.get("condition_on", "") and not re.search(r"[(`]", values["condition_on"]):
        values["condition_on"] = _split(values["condition_on"])
    if re.fullmatch(r"[-+]?[\d.][-+\d.,e ]*", values["level_weights"]):
        rule = "--level-weights must be equal, share, or numbers such as 1,2,1."
        values["level_weights"] = _numbers(values["level_weights"], rule)
    return _validated(Analysis, values)
