"""A system's conditioning sets: the equations that share what they are given, and their rows.

Each set is tested as a model of its own would be, with its own kernel, on the same multipliers. The
statistic is their sum. Only functions of a set are projected out of its equations.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro.core.moments import FittedEquations, Influence, ModelEquations, centred
from jaxdpro.fitting.checks.doubts import too_sparse
from jaxdpro.fitting.optimum import System
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import AnyArray, namespace_of, with_intercept
from jaxdpro.runtime.linalg import orthonormal_basis

# A column lies in the span of some variables if they leave less than this share of its length.
_SPANNED = 1e-8


class ConditioningSet(NamedTuple):
    """Some equations by position, and their variables.

    Attributes:
        names: of the variables, if they are `given`.
        given: the row of the system's `given` that holds the variables. It is None if they are x,
            or what the test was told to condition on.
        columns: their places in that row.
    """

    equations: tuple[int, ...]
    names: tuple[str, ...] = ()
    given: int | None = None
    columns: tuple[int, ...] = ()

    def rows(self, system: System | None, present: AnyArray) -> Any:
        if system is None or system.has is None:
            return present > 0
        return system.has[:, self.equations].any(1)

    def values(self, system: System | None, variables: AnyArray, rows: AnyArray) -> Any:
        """The variables, which are zero on a row that lacks the equations, or else the test's."""
        if self.given is not None and system is not None and system.given is not None:
            variables = system.given[: len(variables), self.given][:, np.array(self.columns, int)]
        if system is None or system.has is None:
            return variables
        return namespace_of(variables, rows).where(rows[: len(variables), None], variables, 0)


def _set_given(
    model: BoundModel, t: int, given: np.ndarray, x: np.ndarray, columns: Sequence[str]
) -> ConditioningSet | None:
    """What equation t is given, on its rows. It is None if that is instruments that span x.

    Each variable goes by the column of x that it is, or else by its number.
    """
    source = min(t, given.shape[1] - 1)
    values = given[:, source]
    if model.is_given_instruments:
        if not len(x) or _span_of(values, np.ones(len(x), bool)).holds(x).all():
            return None
        word = "instrument"
        places = np.flatnonzero(np.ptp(values, axis=0)).tolist() or [0]
    else:
        word = "given"
        places = list(range(model.given_widths[source]))
    suffix = f" of {model.equation_names[t]}" if given.shape[1] > 1 else ""
    names = []
    for j in places:
        same = (name for name, v in zip(columns, x.T, strict=True) if (v == values[:, j]).all())
        names.append(next(same, f"{word} {j + 1}{suffix}"))
    return ConditioningSet((), tuple(names), source, tuple(places))


def conditioning_sets(
    model: BoundModel,
    system: System | None,
    x: np.ndarray,
    columns: Sequence[str],
    is_chosen: bool,
) -> tuple[ConditioningSet, ...]:
    """Put together the equations that have the same rows and variables, in data with this x.

    Unless the test's variables were chosen for it, what the system is given takes their place.
    Constant instruments alone say nothing of what is exogenous.
    """
    if system is None:
        return (ConditioningSet(tuple(range(len(model.equation_names)))),)
    has = system.has
    given = None
    if system.given is not None and not is_chosen:
        given = np.asarray(system.given)[: len(x)]
        if model.is_given_instruments and not np.ptp(given, axis=0).any():
            given = None
    sets: dict[bytes, ConditioningSet] = {}
    for t in range(len(model.equation_names)):
        rows = np.ones(len(x), bool) if has is None else np.asarray(has[: len(x), t])
        key = rows.tobytes()
        own = None
        if given is not None:
            own = _set_given(model, t, given[rows], x[rows], columns)
            key += b"" if own is None else given[rows, own.given][:, own.columns].tobytes()
        own = sets.get(key, own or ConditioningSet(()))
        sets[key] = own._replace(equations=(*own.equations, t))
    return tuple(sets.values())


def may_be_endogenous(model: BoundModel, has_own_variables: bool) -> bool:
    """Whether a score that x decides may yet be no function of what is conditioned on.

    GMM on all of x, a known score and a model of the mean take all of x to be exogenous already.
    """
    if model.given is not None or model.sees_groups:
        return True
    is_selective = callable(model.instruments) or (has_own_variables and model.loss is not None)
    return is_selective and model.scores_may_depend_on_y and not model.levels


class _Span(NamedTuple):
    """The linear functions of a set's variables, on its rows."""

    basis: Float[AnyArray, "n k"]
    rows: Bool[AnyArray, " n"]

    def fitted(self, columns: Float[AnyArray, "n ..."]) -> Any:
        flat = columns.reshape(len(columns), -1)
        return (self.basis @ (self.basis.T @ flat)).reshape(columns.shape)

    def holds(self, columns: Float[AnyArray, "n ..."]) -> Any:
        own = columns * self.rows.reshape(-1, *[1] * (columns.ndim - 1))
        return ((own - self.fitted(own)) ** 2).sum(0) <= _SPANNED**2 * (own**2).sum(0)


def _span_of(values: AnyArray, rows: AnyArray) -> _Span:
    xp = namespace_of(values, rows)
    values = xp.pad(values, ((0, len(rows) - len(values)), (0, 0)))
    points = xp.nan_to_num(centred(values, rows, True)) if values.size else values
    return _Span(orthonormal_basis(with_intercept(points) * rows[:, None]), rows)


def _with_own_scores(
    equations: ModelEquations, own: ConditioningSet, span: _Span, holds_x: AnyArray
) -> ModelEquations:
    """The equations, with only those of a set's scores marked for projection that it decides.

    That is certain if they are linear in its variables, or if those hold all of x. The rest go
    through ψ, which is valid for any score.
    """
    if equations.influence is None or equations.instruments is None:
        return equations
    xp = namespace_of(equations)
    influence, of_x = equations.influence
    scores = equations.scores
    decided = xp.where(holds_x, of_x, span.holds(scores))
    is_own = np.isin(np.arange(scores.shape[1]), own.equations)[:, None]
    instruments = xp.where(is_own & ~decided & ~holds_x, span.fitted(scores), equations.instruments)
    instruments = xp.where(is_own & decided, scores, instruments)
    return equations._replace(
        instruments=instruments, influence=Influence(influence, xp.where(is_own, decided, of_x))
    )


class Separated(NamedTuple):
    """A hypothesis, and its part for each conditioning set.

    Attributes:
        hold_x: for each set, whether functions of all of x are functions of its variables.
    """

    whole: FittedEquations
    parts: list[FittedEquations]
    hold_x: list[Any]


def _part(whole: FittedEquations, own: ConditioningSet, rows: AnyArray) -> FittedEquations:
    """A set's equations on its own rows."""
    at = np.array(own.equations)
    residuals, scores, instruments, influence = whole.of_model[:4]
    profiling = whole.of_model.profiling
    of_model = whole.of_model._replace(
        profiling=profiling and dataclasses.replace(profiling, picks=profiling.picks[at]),
        residuals=residuals[:, at],
        scores=scores[:, at],
        instruments=None if instruments is None else instruments[:, at],
        influence=influence and Influence(influence.values, influence.of_x_alone[at]),
    )
    sampling = whole.sampling.within(rows)
    return dataclasses.replace(
        whole, of_model=of_model, sampling=sampling, equation_weights=whole.equation_weights[at]
    )


def separated(
    hypothesis: FittedEquations,
    model: BoundModel,
    system: System | None,
    sets: Sequence[ConditioningSet],
    variables: AnyArray,
    x: Float[AnyArray, "n d"],
    strict: bool,
) -> Separated:
    """Part a hypothesis by its sets. It is `strict` if x `may_be_endogenous`.

    An equation with n_t of the n rows has the weight (n_t / n)², so that all are divided by one n².
    """
    has = None if system is None else system.has
    present = hypothesis.present
    equations = hypothesis.of_model
    rows = [own.rows(system, present) for own in sets]
    hold_x: list[Any] = [True] * len(sets)
    for place, own in enumerate(sets if strict else ()):
        span = _span_of(own.values(system, variables, rows[place]), rows[place])
        hold_x[place] = span.holds(x).all() & (not model.sees_groups)
        equations = _with_own_scores(equations, own, span, hold_x[place])
    is_system = model.given is not None and model.equations > 1
    carries_error = hypothesis.carries_error
    if equations.influence is not None and (model.first_step or is_system or len(sets) > 1):
        # Projecting out what another equation or step estimates would hide their disagreement.
        carries_error = True
        influence, of_x = equations.influence
        is_parted: Any = is_system or len({(own.given, own.columns) for own in sets}) > 1
        if has is not None:
            is_parted |= (has != has[:, :1]).any()
        is_shared = (equations.scores != 0).any(0).sum(0) > 1
        of_x = of_x & ~model.marks(model.first_step) & ~(is_shared & is_parted)
        equations = equations._replace(influence=Influence(influence, of_x))
    weights = hypothesis.equation_weights
    if has is not None:
        copies = hypothesis.sampling.copies
        weights = weights * (copies @ has / copies.sum()) ** 2 * ~too_sparse(has, copies)
    whole = dataclasses.replace(
        hypothesis, of_model=equations, equation_weights=weights, carries_error=carries_error
    )
    if has is None and len(sets) == 1:
        return Separated(whole, [whole], hold_x)
    return Separated(whole, list(map(functools.partial(_part, whole), sets, rows)), hold_x)
