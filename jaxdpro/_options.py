"""The options of a test, each declared here alone: its type, its default and its line of help.

The config's keys and the command line's help come from these fields. `tests/test_options.py`
checks every signature and flag against them.
"""

import dataclasses
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_choice, check_count

Levels: TypeAlias = Literal["all", "non_base", "cumulative"]
LevelWeights: TypeAlias = Literal["equal", "share"] | Sequence[float] | Mapping[Any, float]
Multipliers: TypeAlias = Literal["rademacher", "mammen", "normal"]
KernelName: TypeAlias = Literal[
    "projection", "arcsine", "gaussian", "energy", "indicator", "propensity"
]
KernelChoice: TypeAlias = KernelName | Callable[[Any, Any], Any]
Method: TypeAlias = Literal["auto", "exact", "approximate"]
Precision: TypeAlias = Literal["float64", "float32"]
ProjectionName: TypeAlias = Literal["equation", "joint"]
ProjectionChoice: TypeAlias = ProjectionName | None
FamilyName: TypeAlias = Literal[
    "kernel",
    "gaussian",
    "covariates",
    "link",
    "products",
    "slopes",
    "shapes",
    "triples",
    "ripples",
    "weighted",
    "subgroups",
    "directions",
]
Families: TypeAlias = FamilyName | Sequence[FamilyName] | None
# Those that a diagnosis ran before it had `families`.
PLAIN_FAMILIES = typing.get_args(FamilyName)[:9]
TestName: TypeAlias = Literal["spec_test", "link_test", "diagnose"]
Estimand: TypeAlias = Literal["ate", "att", "ato", "qte"]
EffectScale: TypeAlias = Literal["difference", "ratio", "odds_ratio"]

# The level at which verdicts and advice are worded.
LEVEL = 0.05
# A p-value such as 15/300 is at the level 0.05, whichever way the division rounds.
LEVEL_SLACK = 1e-12


def choices(kind: Any) -> tuple[str, ...]:
    """The strings that a `Literal` type, or a union with one, allows."""
    parts = (kind, *typing.get_args(kind))
    literals = [part for part in parts if typing.get_origin(part) is Literal]
    return tuple(choice for literal in literals for choice in typing.get_args(literal))


def _option(default: Any, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"help": text})


@dataclasses.dataclass(frozen=True)
class Options:
    """Checked when made. In a line of help, {} stands for the option's choices."""

    n_boot: int = _option(999, "Bootstrap draws.")
    seed: int = _option(0, "Fixes the draws.")
    standardize: bool = _option(True, "Scale the conditioning columns.")
    calibrate: bool = _option(True, "Rescale the draws, which keeps the size right.")
    levels: Levels = _option("all", "The equations of a treatment: {}.")
    level_weights: LevelWeights = _option("equal", "{}, or numbers with commas.")
    multipliers: Multipliers = _option("rademacher", "{}.")
    kernel: KernelChoice = _option("projection", "{}, or FILE.py:NAME.")
    method: Method = _option("auto", "{}.")
    precision: Precision = _option("float64", "Of the kernel: {}.")
    projection: ProjectionChoice = _option(None, "{}. By default the model's own.")
    oblique: bool | None = _option(
        None, "Project along the estimator's own instruments. By default, where the size needs it."
    )
    families: Families = _option(None, "What a diagnosis runs, with commas: {}. By default all.")

    def __post_init__(self) -> None:
        check_draws(self.n_boot, self.seed)
        for name, field in FIELDS.items():
            value = getattr(self, name)
            if field.type is int:
                object.__setattr__(self, name, int(value))
            elif value is None and field.default is None:
                continue
            elif name == "families":
                object.__setattr__(self, name, _family_names(value))
            elif field.type in (bool, bool | None):
                if type(value).__name__ != "bool":  # NumPy's has the same name
                    raise InputError(f"{name} must be True or False, not {value!r}.")
            elif not (
                (name == "kernel" and callable(value))
                or (name == "level_weights" and not isinstance(value, str))
            ):
                check_choice(name, value, choices(field.type))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a call's arguments. The rest keep their defaults."""
        return cls(**{name: arguments[name] for name in FIELDS if name in arguments})

    def for_model(self, projection: ProjectionName) -> "Options":
        """The options with a model's own projection, unless it is the paper's or one is chosen."""
        if self.projection is None and projection != "equation":
            return dataclasses.replace(self, projection=projection)
        return self

    def of_the_draws(self) -> "Options":
        """Only those that a compiled test reads, once its equations and kernels are chosen."""
        names = ("n_boot", "standardize", "calibrate", "multipliers", "precision", "oblique")
        return Options(**{name: getattr(self, name) for name in names})

    def runs(self, family: str) -> bool:
        """Whether a diagnosis has this family of statistics."""
        return self.families is None or family in self.families

    def in_force(self, *quiet: str) -> dict[str, Any]:
        """The options as plain values, less any of the `quiet` ones that has its default."""
        import numpy as np

        unsaid = [name for name in quiet if getattr(self, name) == getattr(Options, name, None)]
        shown = {k: v for k, v in vars(self).items() if k not in unsaid and v is not None}
        if callable(self.kernel):
            shown["kernel"] = getattr(self.kernel, "__name__", "a function")
        if not isinstance(self.level_weights, str | dict):
            shown["level_weights"] = np.asarray(self.level_weights).tolist()
        if self.families is not None:
            shown["families"] = list(self.families)
        return shown


FIELDS = {field.name: field for field in dataclasses.fields(Options)}


def _family_names(given: Any) -> tuple[str, ...]:
    """The names, each once and in the order in which they are declared."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in names:
        check_choice("families", name, choices(FamilyName))
    if not names:
        raise InputError("`families` is empty. Name some, or leave it out to run them all.")
    return tuple(name for name in choices(FamilyName) if name in names)


def help_of(name: str) -> str:
    return FIELDS[name].metadata["help"].format(", ".join(choices(FIELDS[name].type)))


def check_draws(n_boot: int, seed: int) -> None:
    check_count("n_boot", n_boot, 1, _limits.DRAWS)
    check_count("seed", seed, 0, _limits.SEED)
