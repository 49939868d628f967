"""From data to an estimate. Every fit takes these steps, and failure is a value.

They take NumPy arrays or traced ones. On NumPy arrays each heavy part is a program of its own,
which many fits share. Under `jax.jit` or `jax.vmap` all of it is part of the caller's program.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import Status
from jaxdpro.core.absorption import Factors
from jaxdpro.core.moments import Sampling
from jaxdpro.fitting.checks.columns import aliased_in
from jaxdpro.fitting.concentration import concentrated, restored, with_offset_column
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.running import solved
from jaxdpro.fitting.solver import GeneratedColumns, Sample
from jaxdpro.fitting.starts import Start
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.panels import Roles
from jaxdpro.models.groups import Places
from jaxdpro.runtime.arrays import AnyArray, fetched, may_hold, namespace_of, static
from jaxdpro.runtime.compiling import tuned_jit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """All that a fit and its tests read of one data set. What it does not have is None.

    Attributes:
        x: the regressors, then any offset.
        sampling: the rows' weights, counts and dependence.
        factors: those whose effects are absorbed.
        groups: of a model that sees them.
        first_step: the influence function of a first step's estimate, which θ holds.
        generated: how x depends on a first step that θ does not hold.
        carries_error: whether the residuals hold another estimator's error.
        closed_over: the tracers that a function of the whole sample reads, which its test needs.
        curved: the places of the splines' penalised columns.
    """

    y: PyTree
    x: Float[AnyArray, "n d"]
    sampling: Sampling
    roles: Roles = static()
    factors: Factors | None = None
    groups: Places | None = None
    first_step: Float[AnyArray, "n parameters"] | None = None
    generated: GeneratedColumns | None = None
    carries_error: bool = static(False)
    closed_over: list[AnyArray | None] | None = None
    curved: tuple[int, ...] = static(())

    @property
    def regressors(self) -> Float[AnyArray, "n columns"]:
        return self.x[:, : self.roles.columns]

    @property
    def covariates(self) -> Float[AnyArray, "n covariates"]:
        """The regressors, with each spline's variable and none of its curves."""
        if not self.curved:
            return self.regressors
        return self.x[:, np.delete(np.arange(self.roles.columns), self.curved)]

    @property
    def offset(self) -> Float[AnyArray, " n"] | None:
        return self.x[:, -1] if self.roles.offset else None

    def sample(self, model: BoundModel) -> Sample:
        """What an estimator sees. Absorbed effects need an offset, even if the data have none."""
        return Sample(
            model.arranged(self.y, self.sampling.present),
            with_offset_column(self.x, self.roles.offset or self.factors is None),
            self.sampling.row_weights,
            None if model.instruments is None else self.sampling.dependence,
            self.groups,
            self.first_step,
            self.generated,
            self.sampling.counts,
        )


class Working(NamedTuple):
    """The sample on which θ is sought.

    Attributes:
        sample: with any effects concentrated out.
        aliased: the columns that say nothing new.
        zeroed: whether those are made zero, so that their coefficients are.
        settled: whether any effects were found.
    """

    sample: Sample
    aliased: Bool[AnyArray, " d"]
    zeroed: bool
    settled: Bool[AnyArray, ""]


# So many rows are demeaned in NumPy sooner than a program for their columns is compiled.
_MOST_ON_THE_HOST = 2**17
_concentrated = tuned_jit(concentrated, static=("model",), runs_once=True)
_restored = tuned_jit(restored, static=("model",), runs_once=True)


def effects_depend_on_theta(model: BoundModel, data: Data) -> bool:
    return data.factors is not None and model.limits is not None


def working_sample(model: BoundModel, data: Data, start: Start) -> Working:
    """Concentrate out any effects. A linear index then loses its aliased columns."""
    sample = data.sample(model)
    settled: AnyArray = np.array(True)
    if data.factors is not None:
        known = start if effects_depend_on_theta(model, data) else None
        is_brief = known is None and len(sample.x) <= _MOST_ON_THE_HOST
        concentrate = concentrated if is_brief else _concentrated
        x, settled = fetched(concentrate(model, sample, data.factors, known))
        sample = sample._replace(x=x)
    varying = sample.x
    if model.has_hazards:  # a stratum's baseline absorbs what is constant in it
        strata = Factors((sample.y.stratum,), (len(sample.x),))
        varying = strata.demeaned(data.sampling.present, sample.x)
    aliased = aliased_in(data.roles, varying, data.sampling.present, data.curved)
    is_linear = model.linear_indexes or bool(data.roles.factors or data.roles.endogenous)
    zeroed = is_linear and not start.is_given and not start.penalty.shrinks
    if zeroed and may_hold(aliased.any()):
        sample = sample._replace(x=namespace_of(aliased).where(aliased, 0.0, sample.x))
    return Working(sample, aliased, zeroed, settled)


def estimate(
    model: BoundModel, data: Data, start: Start, working: Working | None = None
) -> tuple[Optimum, Sample]:
    """The model's estimate, and the sample that it was made on.

    A caller that has the `working_sample` already passes that.
    """
    sample, _, _, settled = working or working_sample(model, data, start)
    found = solved(model, sample, start)
    if data.factors is None:
        return found, sample
    found = fetched(_restored(model, found, data.sample(model), data.factors, sample.x))
    status = namespace_of(settled).where(settled, found.status, Status.EFFECTS_NOT_FOUND.value)
    return found._replace(status=status), sample
