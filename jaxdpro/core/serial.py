"""Rows that are related in time: one series, or a panel whose rows share each period's shocks."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_count
from jaxdpro._options import Multipliers
from jaxdpro.core.crossed import crossed
from jaxdpro.core.dependence import (
    Clusters,
    Dependence,
    Independent,
    Overlapping,
    independent_multipliers,
)
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, pad_zeros, ratio, static


def _moving_sums(values: Float[AnyArray, "m k"], window: int) -> Any:
    """Σⱼ taper[j] · values[i + j] over a window, for each i at which all those rows exist.

    The taper is an arch of a sine, of length 1, which keeps near neighbours more alike than equal
    weights do. The sine of a difference splits into products, so two running sums serve any window.
    """
    xp = namespace_of(values)
    angles = np.pi * (np.arange(len(values) + 1)[:, None] % (2 * window + 2)) / (window + 1)
    sines, cosines = (wave(angles).astype(values.dtype) for wave in (np.sin, np.cos))

    def in_windows(wave: np.ndarray) -> AnyArray:
        running = xp.pad((wave[1:] * values).cumsum(0), ((1, 0), (0, 0)))
        return running[window:] - running[:-window]

    sums = cosines[:-window] * in_windows(sines) - sines[:-window] * in_windows(cosines)
    return sums / math.sqrt((window + 1) / 2)


# Times from here on may be codes, such as 202412, whose differences are no numbers of periods.
_LEAST_CODE = 10_000


def periods_of(
    time: Float[AnyArray, " n"], present: Bool[AnyArray, " n"]
) -> tuple[Int[Any, " n"], Int[Any, " n"]]:
    """Each row's place among the times that occur, and its period. An absent row has 0 for both.

    Whole numbers count periods, of which the least step between them is one. Any other times have
    no gaps. That can only bring rows closer together, so a lag still covers all that are related.
    """
    xp = namespace_of(time, present)
    time = xp.where(present, time, time[present.argmax()])
    ordered = xp.sort(time)
    steps = xp.diff(ordered)
    places = xp.append(0, (steps > 0).cumsum())[xp.searchsorted(ordered, time)]
    are_whole = (time % 1 == 0).all() & (ordered[0] < _LEAST_CODE)
    counted = (time - ordered[0]) // steps.min(where=steps > 0, initial=np.inf)
    return places * present, xp.where(are_whole, counted, places).astype(int) * present


# A series must be this many times as long as its longest lag.
_PERIODS_PER_LAG = 4
# With fewer windows than this in a series, its draws are too few in kind to reject.
_FEWEST_WINDOWS = 6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Serial(Overlapping):
    """Rows that are correlated up to some number of periods apart.

    The periods' multipliers are moving sums of independent ones, which a period's rows share.

    Attributes:
        times: each row's place among the periods that have rows.
        window: how many terms a moving sum has.
        periods: each row's, counted from 0 with any gaps. It is None if only their order is known.
    """

    times: Int[AnyArray, " n"]
    longest_lag: int = static()
    window: int = static()
    periods: Int[AnyArray, " n"] | None = None

    @classmethod
    def of(
        cls, times: AnyArray, lag: int, periods: AnyArray | None = None, length: int | None = None
    ) -> "Serial":
        """The window grows as T^(1/5), at which its bias and its noise shrink together.

        T is the number of periods that have rows. Traced times need it as the `length`.
        """
        length = length or int(times.max()) + 1
        if lag * _PERIODS_PER_LAG > length:
            raise InputError(
                f"serial={lag} needs a series of {lag * _PERIODS_PER_LAG:,} "
                f"{'rows' if periods is None else 'periods'} at the very least, and this has "
                f"{length:,}."
            )
        window = min(math.ceil((lag + 1) * length**0.2), length // _FEWEST_WINDOWS)
        return cls(times, lag, max(window, lag + 1), periods)

    @property
    def units(self) -> AnyArray:
        """Stretches that are long enough to be nearly independent, for folds and resamples."""
        return self.times // self.window

    @property
    def multiplied(self) -> AnyArray:
        return self.times

    @property
    def dimensions(self) -> tuple[Dependence, ...]:
        """The fit and the taper both weaken the correlation of a draw's neighbouring periods."""
        return (dataclasses.replace(self, window=self.lag + 1),)

    @property
    def lag(self) -> int:
        return self.longest_lag

    @property
    def neighbourhoods(self) -> AnyArray:
        return self.times // (2 * self.lag + 1)

    def _in_order(self, values: AnyArray, margin: int) -> AnyArray:
        """The periods' totals in order of time, with so many rows of zeros before and after."""
        ordered = group_sums(values, self.times, len(values))
        return namespace_of(ordered).pad(ordered, ((margin, margin), (0, 0)))

    def keeping(self, keep: np.ndarray) -> "Serial":
        """Without `periods` the gaps close, so the lag still covers all that are correlated."""
        if self.periods is None:
            return Serial.of(np.arange(len(self.times[keep])), self.lag)
        periods = np.asarray(self.periods)[keep]
        return Serial.of(
            np.unique(periods, return_inverse=True)[1], self.lag, periods - periods.min()
        )

    def padded(self, size: int) -> "Serial":
        return jax.tree.map(lambda values: pad_zeros(values, size), self)

    def reordered(self, rows: np.ndarray) -> "Serial":
        return jax.tree.map(lambda values: values[rows], self)

    def multipliers(
        self, key: PRNGKeyArray, law: Multipliers, start: Array, count: int, dtype: DTypeLike
    ) -> Array:
        periods = np.arange(len(self.times) + self.window - 1)
        independent = independent_multipliers(key, law, periods, start, count, dtype)
        return jnp.asarray(_moving_sums(independent, self.window))[self.times]

    def totals(self, values: AnyArray) -> AnyArray:
        return _moving_sums(self._in_order(values, self.window - 1), self.window)

    def _within_lag(self, totals: Float[AnyArray, "n k"]) -> Float[Any, "n k"]:
        """For each of the periods' totals, the sum of all that are related to it."""
        xp = namespace_of(self, totals)
        periods: Any = np.arange(len(totals))
        if self.periods is not None:
            rows = group_sums(xp.ones(len(totals)), self.times, len(totals))
            sums = group_sums(1.0 * self.periods, self.times, len(totals))
            periods = xp.where(rows > 0, ratio(sums, rows).round(), np.inf)
        running = xp.pad(totals.cumsum(0), ((1, 0), (0, 0)))
        first = xp.searchsorted(periods, periods - self.lag)
        return running[xp.searchsorted(periods, periods + self.lag, "right")] - running[first]

    def over_pairs(self, values: AnyArray) -> AnyArray:
        """Hansen and Hodrick's (1980) sum of the autocovariances up to the lag.

        As in Driscoll and Kraay (1998), they are those of the periods' totals.
        """
        totals = self._in_order(values, 0)
        return totals.T @ self._within_lag(totals)

    def within(self, clusters: AnyArray, present: AnyArray) -> "Serial":
        """The clusters' series follow each other, out of each other's reach."""
        periods = self.times if self.periods is None else self.periods
        periods = periods + clusters * (periods.max() + self.lag + 1)
        times, _ = periods_of(1.0 * periods, present)
        return dataclasses.replace(self, times=times, periods=periods)

    def in_blocks(self, rows: int, count: int, seed: int) -> tuple[np.ndarray, Dependence]:
        """Stretches of the series, whose window reaches at least as far as that of the periods."""
        times = np.asarray(self.times)[:rows]
        length = int(times.max()) + 1
        window = self.window if count == length else math.ceil(self.window * count / length) + 1
        blocks = Serial(np.arange(count), math.ceil(self.lag * count / length), window)
        return times * count // length, blocks


def with_serial(
    dependence: Dependence,
    present: Bool[AnyArray, " n"],
    lag: int | None,
    time: Float[AnyArray, " n"] | None = None,
    length: int | None = None,
) -> Dependence:
    """The dependence of the same rows under the arguments `serial` and `time`.

    A traced `time` needs the `length`, which is the number of its values.
    """
    if lag is None:
        if time is not None:
            raise InputError(
                "`time` needs `serial`, the most periods apart at which rows are related. It is 0 "
                "if only the rows of one period are."
            )
        return dependence
    check_count("serial", lag, 0, _limits.SERIAL_LAG)
    if time is not None:
        times, periods = periods_of(time, present)
        own = Serial.of(times, int(lag), periods, length) if lag else Clusters.of(times, present)
        return crossed(dependence, own, present)
    if not isinstance(dependence, Independent):
        raise InputError(
            "Without a `time`, `serial` cannot go with `clusters`, `groups`, `strata` or absorbed "
            "effects, since it takes the rows as one series. Clusters already allow for any "
            "correlation over time within each. For shocks that they share, give `time` too."
        )
    return Serial.of(dependence.units, int(lag), None, len(present)) if lag else dependence
