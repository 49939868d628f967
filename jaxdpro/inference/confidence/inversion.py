"""The test of each value of a parameter, with one kernel and one set of multipliers."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import REASONS, reasons_with
from jaxdpro._options import LEVEL_SLACK, Options
from jaxdpro.core.bootstrap import Computation, Execution
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.statistic import Statistics, summed
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.execution.related import remembering
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.profile import identifying_columns, profiled
from jaxdpro.fitting.variance import events_in
from jaxdpro.inference.asking import Conditioned, Variables, conditioned, kernel_for
from jaxdpro.inference.confidence.line import Held, Line
from jaxdpro.inference.hypothesis import Conditioner, Tested, test
from jaxdpro.inference.specification import critical_value
from jaxdpro.inference.variances import AMPLE_EVENTS
from jaxdpro.models.base import holds_users_code
from jaxdpro.runtime.machine import progress

# Beyond so many rows, even a kernel that needs no matrix is approximated, since it runs many times.
_MOST_EXACT_ROWS = 20_000


class Trial(NamedTuple):
    """The test of one value.

    Attributes:
        excess: the root of the statistic over its critical value, less 1. It is about linear in
            the value, and positive where that is rejected.
        reason: why there is no p-value, if there is none.
        size, events: the residuals' length, and the rows that they rest on.
        weak: whether the other parameters are weakly identified there.
    """

    value: float
    pvalue: float = np.nan
    statistic: float = np.nan
    excess: float = np.nan
    rejected: bool = False
    reason: str | None = None
    size: float = np.nan
    events: float = 0.0
    weak: bool = False


class Inversion:
    """Tests values of the parameter at `place`, given some `variables`.

    Unless those were chosen, the kernel has only those that identify the parameter, if there are
    any. The other parameters have fitted the rest, which would only add noise.
    """

    def __init__(
        self,
        fitted: Fitted,
        place: int,
        options: Options,
        variables: Variables,
        on: Conditioner,
        alpha: float,
    ) -> None:
        self._fitted = fitted
        self._place = place
        is_long = options.method == "auto" and fitted.design.n > _MOST_EXACT_ROWS
        self._options = dataclasses.replace(options, method="approximate") if is_long else options
        self._variables = variables
        self._on = on
        self._alpha = alpha
        self._identifying = None if on == "chosen" else identifying_columns(fitted, place)
        self._ready: dict[bytes, tuple[Kernel, Execution]] = {}
        self._first_held: list[Held] = []
        self._line: Line | None = None
        self.system: Conditioned | None = None
        self.computation: Computation | None = None

    def _without_controls(self, system: Conditioned) -> Conditioned:
        identifying = self._identifying
        if identifying is None:
            return system

        def of_set(tested: Tested) -> Tested:
            equations = slice(None) if system.is_one_set else list(tested.places)
            is_control = np.any(~identifying[:, equations], axis=1).tolist()
            names = list(itertools.compress(self._fitted.design.columns, is_control))
            controls = np.isin(tested.names, names)
            if controls.all() or not controls.any():
                return tested
            return dataclasses.replace(tested, left_out=controls)

        return system._replace(sets=list(map(of_set, system.sets)))

    @property
    def kernel_facts(self) -> dict[str, list[str]]:
        """The variables that the kernels have, if they leave any out."""
        sets = self.system.sets if self.system else []
        names = [name for own in sets for name in itertools.compress(own.names, ~own.left_out)]
        is_whole = not any(own.left_out.any() for own in sets)
        return {} if is_whole else {"kernel on": list(dict.fromkeys(names))}

    def _of_set(self, tested: Tested) -> Statistics:
        options = self._options
        key = np.append(tested.copies > 0, tested.places).tobytes()
        if key not in self._ready:
            self._ready[key] = kernel_for(tested, options), remembering(on_local_devices(options))
        return test(tested, *self._ready[key], options)

    def _fitted_trial(self, value: float, found: Optimum) -> Trial:
        fitted = self._fitted
        if found.status:
            return Trial(value, reason=reasons_with(fitted.model.fault_messages)[int(found.status)])
        system = conditioned(fitted, self._options, self._on, self._variables, found)
        is_weak = found.first_stage is not None and bool(found.first_stage.is_weak)
        held = Held(value, self._without_controls(system), is_weak)
        if len(self._first_held) < 3:
            self._first_held.append(held)
        return self._trial(held)

    def _trial(self, held: Held) -> Trial:
        value, system, is_weak = held
        self.system = system
        statistics = summed(list(map(self._of_set, system.sets)))
        self.computation = statistics.computation
        if statistics.status:
            return Trial(value, reason=REASONS[int(statistics.status)])
        statistic = float(statistics.observed[0])
        pvalue = float(statistics.pvalues[0])
        critical = critical_value(np.asarray(statistics.draws[0]), self._alpha)
        sampling = system.whole.sampling
        residuals = np.asarray(sampling.per_copy(system.whole.residuals)).T
        return Trial(
            value,
            pvalue,
            statistic,
            float(np.sqrt(max(statistic, 0) / critical) - 1),
            pvalue <= self._alpha + LEVEL_SLACK,
            None,
            float(np.linalg.norm(residuals * sampling.copies[:, None] ** 0.5)),
            float(events_in(residuals, sampling.counts)),
            is_weak,
        )

    def _line_if_linear(self) -> Line | None:
        """A function of the user's own might be straight at three values, and bend beyond them."""
        if len(self._first_held) < 3 or holds_users_code(self._fitted.model.family):
            return None
        return Line.through(*sorted(self._first_held, key=lambda held: held.value))

    def __call__(self, values: np.ndarray) -> list[Trial]:
        """The trials of some values, which are in increasing order."""
        # A few that are far apart come first, so that the rest lie between those that were drawn.
        places = np.arange(len(values))
        values = values[np.argsort(-np.gcd(places % max(len(values) - 1, 1), 2**30), kind="stable")]
        trials: dict[float, Trial] = {}
        # Far from the estimate, residuals may overflow.
        with np.errstate(all="ignore"), progress("Values") as advance:

            def fit_at(some: np.ndarray) -> None:
                for value, found in zip(
                    some.tolist(), profiled(self._fitted, self._place, some), strict=True
                ):
                    trials[value] = self._fitted_trial(value, found)
                    advance(1 / len(values))

            if len(self._first_held) < 3:
                fit_at(values[:3])
                self._line = self._line_if_linear()
            on_the_line = map(self._line.at, values[len(trials) :].tolist()) if self._line else ()
            for trial in map(self._trial, on_the_line):
                if trial.events >= AMPLE_EVENTS:  # or its calibration needs a model of the variance
                    trials[trial.value] = trial
                    advance(1 / len(values))
            fit_at(values[~np.isin(values, list(trials))])
        return sorted(trials.values())
