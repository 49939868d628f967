"""The test of each value of a parameter, with one kernel and one set of multipliers."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxdpro._errors import REASONS, reasons_with
from jaxdpro._options import LEVEL_SLACK, Options
from jaxdpro.core.statistic import Bootstrap, Computation, Statistics, run_usual_test, summed
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.execution.related import RelatedBootstrap
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.profile import identifying_columns, profiled
from jaxdpro.fitting.variance import events_in
from jaxdpro.inference.conditioning import Conditioned, Tested, conditioned_quietly
from jaxdpro.inference.hypothesis import Variables, read_kernel
from jaxdpro.inference.specification import critical_value
from jaxdpro.runtime.machine import progress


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
    """Tests values of the parameter at `place`, given `variables` that may be the test's `own`.

    Unless they are, the kernel has only those that identify the parameter, if there are any. The
    other parameters have fitted the rest, which would only add noise.
    """

    def __init__(
        self,
        fitted: Fitted,
        place: int,
        options: Options,
        variables: Variables,
        own: bool,
        alpha: float,
    ) -> None:
        self._fitted = fitted
        self._place = place
        self._options = options
        self._variables = variables
        self._own = own
        self._alpha = alpha
        self._identifying = None if own else identifying_columns(fitted, place)
        self._bootstraps: dict[bytes, Bootstrap] = {}
        self.system: Conditioned | None = None
        self.computation: Computation | None = None

    def _without_controls(self, system: Conditioned) -> Conditioned:
        if (identifying := self._identifying) is None:
            return system

        def of_set(tested: Tested) -> Tested:
            equations = slice(None) if system.is_one_set else tested.places
            is_control = np.any(~identifying[:, equations], axis=1).tolist()
            names = list(itertools.compress(self._fitted.design.columns, is_control))
            controls = np.isin(tested.variables.names, names)
            if controls.all() or not controls.any():
                return tested
            return tested._replace(left_out=controls)

        return system._replace(sets=list(map(of_set, system.sets)))

    @property
    def kernel_facts(self) -> dict[str, list[str]]:
        """The variables that the kernels have, if they leave any out."""
        sets = self.system.sets if self.system else []
        names = [
            name
            for own in sets
            for place, name in enumerate(own.variables.names)
            if own.left_out is None or not own.left_out[place]
        ]
        is_whole = all(own.left_out is None for own in sets)
        return {} if is_whole else {"kernel on": list(dict.fromkeys(names))}

    def _of_set(self, tested: Tested) -> Statistics:
        options = self._options
        present = np.asarray(tested.hypothesis.present)
        key = np.append(present > 0, tested.places).tobytes()
        if key not in self._bootstraps:
            points = tested.kernel_points(options.standardize)
            kernel = read_kernel(options.kernel, points[tested.variables.in_use])
            bootstrap = on_local_devices(options)([kernel], points, present)
            self._bootstraps[key] = RelatedBootstrap(bootstrap)
        ready = self._bootstraps[key]
        return run_usual_test(
            tested.hypothesis, [], lambda *_: ready, options.n_boot, options.calibrate
        )

    def _trial(self, value: float, held: Fitted) -> Trial:
        found = held.estimate
        if status := int(found.status):
            return Trial(value, reason=reasons_with(held.model.fault_messages)[status])
        system = conditioned_quietly(held, self._options, self._variables, self._own)
        self.system = system = self._without_controls(system)
        statistics = summed(list(map(self._of_set, system.sets)))
        self.computation = statistics.computation
        if status := int(statistics.status):
            return Trial(value, reason=REASONS[status])
        statistic = float(statistics.observed[0])
        pvalue = float(statistics.pvalues[0])
        critical = critical_value(np.asarray(statistics.draws[0]), self._alpha)
        residuals = np.asarray(system.whole.residuals).T
        return Trial(
            value,
            pvalue,
            statistic,
            float(np.sqrt(max(statistic, 0) / critical) - 1),
            pvalue <= self._alpha + LEVEL_SLACK,
            None,
            float(np.linalg.norm(residuals)),
            float(events_in(residuals)),
            found.first_stage is not None and bool(found.first_stage.is_weak),
        )

    def __call__(self, values: np.ndarray) -> list[Trial]:
        """The trials of some values, which are in increasing order."""
        # A few that are far apart come first, so that the rest lie between those that were drawn.
        places = np.arange(len(values))
        values = values[np.argsort(-np.gcd(places % max(len(values) - 1, 1), 2**30), kind="stable")]
        trials: list[Trial] = []
        # Far from the estimate, residuals may overflow.
        with np.errstate(all="ignore"), progress("Values") as advance:
            for held in profiled(self._fitted, self._place, values):
                trials.append(self._trial(float(values[len(trials)]), held))
                advance(1 / len(values))
        return sorted(trials)
