"""Check that an object meets the contract of `Model`, and say what kind of model it is."""

from jaxdpro._errors import InputError, check_choice
from jaxdpro._options import ProjectionName, choices
from jaxdpro.models.base import Model, Outcome
from jaxdpro.models.parameters import as_parameters, flatten
from jaxdpro.models.treatment import TreatmentModel


def require_model(model: object) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass a model, not its class: {model.__name__}(...).")
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model such as Logit() or Propensity(q, init), not {type(model).__name__}."
        )
    check_choice("outcome", model.outcome, choices(Outcome))
    check_choice("projection", model.projection, choices(ProjectionName))
    if has_levels(model) != isinstance(model, TreatmentModel):
        raise InputError(
            f"{model!r} has outcome={model.outcome!r}. A model of a treatment's levels, and no "
            "other, must subclass TreatmentModel."
        )
    _refuse_stale_loss(type(model))
    return model


def _refuse_stale_loss(family: type) -> None:
    """A built-in family writes its loss for its own predictions, not for a subclass's."""

    def owner(method: str) -> type:
        return next((parent for parent in family.__mro__ if method in vars(parent)), Model)

    of_loss = owner("loss")
    if of_loss.__module__.startswith("jaxdpro.") and getattr(of_loss, "linear_indexes", False):
        for method in ("predict", "probabilities", "log_probabilities"):
            if not owner(method).__module__.startswith("jaxdpro."):
                raise InputError(
                    f"{family.__name__} overrides `{method}`, and would still be fitted by the "
                    f"`loss` of {of_loss.__name__.lstrip('_')}. Subclass Model or TreatmentModel."
                )


def has_levels(model: Model) -> bool:
    return model.outcome in ("binary", "levels", "ordered")


def has_distribution(model: Model) -> bool:
    return model.outcome in ("continuous", "count")


def projection_of(model: Model) -> ProjectionName:
    """A distribution's equations share one θ, and apart they would hide most departures."""
    return "joint" if has_distribution(model) else model.projection


def takes_any_columns(model: Model, columns: int, levels: int) -> bool:
    """Whether θ grows with x."""
    now, wider = (flatten(as_parameters(model.initial(d, levels))) for d in (columns, columns + 1))
    return wider.size > now.size


def name_of(model: Model) -> str:
    return repr(model).removesuffix("()")


def _is_setting(value: object) -> bool:
    if isinstance(value, Model):
        return is_built_in(value)
    if isinstance(value, dict | tuple):
        return all(map(_is_setting, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str | None)


def is_built_in(model: Model) -> bool:
    """Whether the model is one of our families, holding no function or array of anyone's."""
    ours = type(model).__module__.startswith("jaxdpro.") and model.linear_indexes
    return ours and all(map(_is_setting, vars(model).values()))
