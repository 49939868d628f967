"""What an equivalence test reads of a fit: its errors, and the variables that make subgroups."""

from typing import NamedTuple

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro.core.moments import Generated, standard_scores
from jaxdpro.data.encoding import with_base_levels
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.prediction import prediction_gradients
from jaxdpro.fitting.variance import some_rows
from jaxdpro.inference.asking import Conditioned, link_of, numbered
from jaxdpro.inference.diagnosis.higher_order import by_influence
from jaxdpro.inference.diagnosis.subgroups import SUBGROUP_COLUMNS
from jaxdpro.inference.equivalence.means import EquationErrors
from jaxdpro.inference.hypothesis import Tested
from jaxdpro.inference.targets import Kind, Target, own_targets
from jaxdpro.models.families.mixed import has_random_intercept
from jaxdpro.report.guide import LOCATION_ALONE

# An outcome that is got back from its residual and its prediction is whole to within this.
_ROUNDING = 1e-9


class Bounded(NamedTuple):
    """The equations whose errors are bounded, which are all in one unit; and notes on them."""

    targets: list[Target]
    kind: Kind
    errors: list[EquationErrors]
    notes: list[str]


def _influence(fitted: Fitted) -> np.ndarray | None:
    """θ̂'s, if it has one. Without, the bounds are those of the predictions as they stand."""
    given = fitted.estimate.equations.influence
    if not fitted.names:
        return None if given is None else np.asarray(given.values)[: fitted.design.n]
    if fitted.estimation.penalty.unknown or not fitted.sandwich.determined.any():
        return None
    influence = fitted.influence[: fitted.design.n]
    weights = fitted.design.unit_weights
    return influence - np.outer(weights / weights.sum(), influence.sum(0))  # a penalty's own pull


def _through_estimates(
    fitted: Fitted, kind: Kind, influence: np.ndarray | None, place: int
) -> Generated | None:
    """How an equation's errors move with θ̂ and any first step, where their derivative is known."""
    model = fitted.model
    n = fitted.design.n
    equations = fitted.estimate.equations
    has_other_units = bool(model.transforms) or has_random_intercept(model.family)
    if influence is None or (has_other_units and equations.generated is not None):
        return None
    if kind == "mean" or has_random_intercept(model.family):
        slopes = -prediction_gradients(fitted, np.asarray(fitted.sample.x))[:n, place]
    elif has_other_units or model.scores is not None:
        return None
    else:
        slopes = np.asarray(equations.scores)[:n, place]
    if equations.generated is not None:
        in_first, of_first = (np.asarray(part)[:n] for part in equations.generated)
        slopes = np.hstack([slopes, in_first[:, place]])
        influence = np.hstack([influence, of_first])
    return Generated(slopes[:, None], influence)


def _chances(target: Target) -> np.ndarray | None:
    if target.fitted is None:
        return None
    outcome = target.residuals + target.fitted
    is_binary = (np.abs(np.abs(outcome - 0.5) - 0.5) < _ROUNDING).all() and outcome.max() > 0.5
    return target.fitted.clip(0, 1) if is_binary else None


def errors_of(fitted: Fitted, system: Conditioned) -> Bounded:
    """A treatment's levels share a unit. Of other equations, the first is bounded."""
    design = fitted.design
    targets, kind = own_targets(fitted, fitted.estimate.equations)
    notes = []
    if has_random_intercept(fitted.model.family):  # whose residuals have seen the group's outcomes
        mean = np.asarray(fitted.estimate.fitted)[: design.n]
        targets = [targets[0]._replace(residuals=design.y["outcome"] - mean, fitted=mean)]
        kind = "mean"
    elif fitted.model.transforms:
        notes.append(LOCATION_ALONE)
    elif kind != "probability" and len(targets) > 1:
        notes.append(f"Only the first equation is bounded, which is {targets[0].name!r}.")
        targets = targets[:1]
    if 0 not in system.sets[0].places:
        raise InputError(f"Nothing varies that {targets[0].name!r} is conditioned on.")
    influence = _influence(fitted)
    errors = [
        EquationErrors(
            target.residuals, _through_estimates(fitted, kind, influence, t), _chances(target)
        )
        for t, target in enumerate(targets)
    ]
    return Bounded(targets, kind, errors, notes)


def variables_of(
    fitted: Fitted, tested: Tested, targets: list[Target], *, are_own: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The variables that have bands, and the names of those that also have corners.

    The model's own gain the fitted value, and a dummy for each factor's base level. Estimated
    effects and offsets may depend on the outcomes, so an index then stands for the fitted value.
    """
    design = fitted.design
    values = np.asarray(tested.values)
    columns = dict(zip(tested.names, values.T, strict=True))
    if are_own and set(design.columns) >= columns.keys() and tested.holds_x:
        x, names = with_base_levels(design.encoder)
        columns |= {name: x[:, j] for j, name in enumerate(names) if name not in design.columns}
    link = link_of(fitted, tested.hypothesis)[:, : None if tested.holds_x else 0]
    some = some_rows(design.n)
    points = standard_scores(
        np.column_stack([*(own[some] for own in columns.values()), link[some]])
    )
    names = list(columns)
    paired = [names[j] for j in by_influence(points, len(names))[:SUBGROUP_COLUMNS]]
    has_effects = (
        design.absorption is not None or design.offset is not None or tested.left_out.any()
    )
    predictions = [target.fitted for target in targets if target.fitted is not None]
    if has_effects or not predictions or fitted.model.has_hazards:
        indexes = numbered(link, "index")
        fits = dict(zip(indexes.names, indexes.values.T, strict=True))
    elif len(targets) > 1:
        fits = {f"P({t.name})": own for t, own in zip(targets, predictions, strict=True)}
    else:
        fits = {"fitted value": predictions[0]}
    if are_own and link.shape[1]:
        columns |= {f"the {name}" if name in columns else name: own for name, own in fits.items()}
    return columns, paired
