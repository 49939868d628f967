"""Names that pickles of 1.1.0.dev0 use.

Such a pickle names modules that are gone, so a stand-in for each can still be imported. It finds a
name where that now is, or gives what upgrades the old object.
"""

import dataclasses
import functools
import types
from importlib.machinery import ModuleSpec
from typing import Any

from jaxdpro._pickles import RENAMED, Unpickler, find_stored, with_fields

_OLD_MODULES = {
    "": "_status",
    "core.": "equations pure",
    "fitting.": "result",
    "inference.": "paths result scheduling terms misfit.profiles",
    "models.": (
        "binary fractional gamma hetprobit index likelihood meanvariance moments multinomial "
        "negative_binomial normal ordered poisson propensity quantile regression tobit treatment "
        "zero_inflated"
    ),
}
OLD_MODULES = {f"jaxdpro.{p}{name}" for p, names in _OLD_MODULES.items() for name in names.split()}
_RENAMED = RENAMED | {"Equations": "ModelEquations"}
# Records that `_upgraded` reads, and the traced functions' parts, which are made again instead.
_AS_RECORDS = ("Fitted", "Recipe", "Design")
_OF_TRACING = ("models.bound", "models.tracer", "models.results", "models.distributions.equations")


def _now(name: str) -> Any:
    return find_stored("", name)


class _Record:
    """Takes the place of any old class or function, and keeps the fields that it is given."""

    def __new__(cls, *fields: Any) -> "_Record":
        return super().__new__(cls)


class _OldSample(_Record):
    def __new__(cls, y: Any, x: Any, weights: Any, units: Any) -> Any:
        return _now("Sample")(y, x, weights)


class _OldSampling(_Record):
    def __new__(cls, present: Any, weights: Any, clusters: Any) -> Any:
        return _now("Sampling")(present, weights, _dependence(clusters, len(present)))


class _OldHypothesis(_Record):
    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, of_model=fields["equations"])
        del vars(self)["equations"]
        self.__class__ = _now("FittedEquations")


def _dependence(clusters: Any, rows: int) -> Any:
    return _now("Independent")(rows) if clusters is None else _now("Clusters")(clusters)


def _old_traced(function: Any, args: Any, digest: str) -> Any:
    """A model's method is traced again with the rest of its model, and a penalty on its own."""
    if getattr(function, "func", None) is _Record:
        return _now("Untraced")(digest)
    return _now("traced_again")(function, args, digest)


def _fields_of(kind: type, *records: Any) -> dict[str, Any]:
    """What the records have under the names of the dataclass's fields, less its newer keywords."""
    found = {name: value for record in records for name, value in vars(record).items()}
    fields = [field for field in dataclasses.fields(kind) if not field.kw_only]
    return {field.name: found.get(field.name) for field in fields}


def _upgraded_model(recipe: Any, design: Any) -> Any:
    binding = recipe.binding
    family = recipe.family
    if design.encoder.offset and _now("is_built_in")(family):
        family = _now("with_offset")(family)
    fields = _fields_of(_now("BoundModel"), binding, binding.model)
    fields |= {name: _now("Untraced")(None) for name, v in fields.items() if type(v) is _Record}
    return _now("restored_model")(
        fields
        | {
            "family": family,
            "outcome": family.outcome,
            "transforms": getattr(binding.model.distribution, "transforms", None),
            "floors": _now("floors_of")(family, binding.init),
            "masses": _now("masses_of")(family),
            "row": _now("row_like")(binding.init, design.y, len(design.columns)),
            "layout": design.encoder.layout,
        }
    )


def _upgraded(content: bytes) -> Any:
    """The `Fit` that commit c0124be stored."""
    old = _OldUnpickler(content).result()
    fields = _fields_of(_now("Design"), old.design)
    fields["dependence"] = _dependence(old.design.clusters, len(old.design.encoder.x))
    design = _now("Design")(**fields)
    estimation = _now("Estimation")(**_fields_of(_now("Estimation"), old.recipe))
    given = old.design.predictions
    kind = _now("Fitted" if given is None else "FittedElsewhere")
    model = (
        _upgraded_model(old.recipe, design)
        if given is None
        else _now("model_of_predictions")(design)
    )
    fields = _fields_of(kind, old, old.design) | {"notes": old.notes}
    fields["sandwich"] = _now("Covariance")(*old.sandwich)
    return _now("Fit")(
        with_fields(kind, fields | {"model": model, "estimation": estimation, "design": design})
    )


_UPGRADES = {
    "Sample": _OldSample,
    "Sampling": _OldSampling,
    "Hypothesis": _OldHypothesis,
    "_traced_again": _old_traced,
    "_loaded": _upgraded,
}


def _old_name(module: str, name: str) -> Any:
    if name in _AS_RECORDS or module.removeprefix("jaxdpro.") in _OF_TRACING:
        return _Record
    return _UPGRADES.get(name) or find_stored(module, _RENAMED.get(name, name))


class _OldUnpickler(Unpickler):
    def runs_code_of(self, module: str) -> bool:
        """The library's own bytecode is not needed, and may be another Python's."""
        return not module.startswith("jaxdpro.")

    def find_class(self, module: str, name: str) -> Any:
        is_ours = module.startswith("jaxdpro.")
        return _old_name(module, name) if is_ours else super().find_class(module, name)


class OldModules:
    """An import hook for `OLD_MODULES`, which are looked for after every real module."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in OLD_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_old_name, module.__name__)
