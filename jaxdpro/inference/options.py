"""The options that all tests share, checked in one place."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_choice, check_count
from jaxdpro.core.kernels import NAMED
from jaxdpro.core.multipliers import KINDS


@dataclasses.dataclass(frozen=True)
class Options:
    n_boot: int = 999
    seed: int = 0
    standardize: bool = True
    calibrate: bool = True
    levels: str = "all"
    level_weights: Any = "equal"
    multipliers: str = "rademacher"
    kernel: Any = "projection"
    method: str = "auto"
    precision: str = "float64"

    def __post_init__(self) -> None:
        check_draws(self.n_boot, self.seed)
        for name in ("standardize", "calibrate"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        check_choice("levels", self.levels, ("all", "non_base", "cumulative"))
        if isinstance(self.level_weights, str):
            check_choice("level_weights", self.level_weights, ("equal", "share"))
        check_choice("multipliers", self.multipliers, KINDS)
        if not callable(self.kernel):
            check_choice("kernel", self.kernel, (*NAMED, "propensity"))
        check_choice("method", self.method, ("auto", "exact", "approximate"))
        check_choice("precision", self.precision, ("float64", "float32"))
        object.__setattr__(self, "n_boot", int(self.n_boot))
        object.__setattr__(self, "seed", int(self.seed))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """The options among a call's arguments. The rest keep their defaults."""
        return cls(
            **{f.name: arguments[f.name] for f in dataclasses.fields(cls) if f.name in arguments}
        )

    def in_force(self, *unused: str) -> dict[str, Any]:
        """The options as plain values, less those that a test has no use for."""
        shown = {name: value for name, value in vars(self).items() if name not in unused}
        if callable(self.kernel):
            shown["kernel"] = getattr(self.kernel, "__name__", "a function")
        if not isinstance(self.level_weights, str | dict):
            shown["level_weights"] = np.asarray(self.level_weights).tolist()
        return shown


def check_draws(n_boot: int, seed: int) -> None:
    check_count("n_boot", n_boot, 1, _limits.DRAWS)
    check_count("seed", seed, 0, _limits.SEED)
