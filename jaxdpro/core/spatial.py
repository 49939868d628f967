"""Rows that are related in space, up to some distance. No n × n matrix is made."""

import dataclasses
import itertools
import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxdpro._errors import InputError, Status
from jaxdpro._options import Multipliers
from jaxdpro.core.crossed import crossed
from jaxdpro.core.dependence import Dependence, Overlapping, independent_multipliers
from jaxdpro.runtime.arrays import (
    AnyArray,
    group_sums,
    in_order_of_occurrence,
    is_traced,
    namespace_of,
    pad_zeros,
    padded_size,
    pieces,
    static,
)
from jaxdpro.runtime.checking import require

_EARTH_RADIUS = 6371.0  # in kilometres
# The lattice's spacing, in reaches, is this times the sixth root of the number of occupied cells.
_SPACING = 0.8
# The rows must lie in so many neighbourhoods.
_FEWEST_NEIGHBOURHOODS = 8
# With more distinct places than this, the standard errors round them to a share of the reach.
_MOST_PLACES = 10_000
_ROUNDED_TO = 0.25
_PLACES_AT_ONCE = 512
# Rows that are exactly one reach apart, as on a grid, are related whatever the rounding.
_WITHIN = 1 + 1e-9


def _cells(corners: Float[AnyArray, "m axes"], present: Bool[AnyArray, " m"]) -> Int[Any, " m"]:
    """A number for each distinct row of whole numbers, in the order in which they occur."""
    codes = np.zeros(len(corners), int)
    for column in corners.T:
        along = in_order_of_occurrence(column)
        codes = in_order_of_occurrence(codes * len(corners) + along, present)
    return codes


def _pair_sums(places: Float[AnyArray, "m axes"], values: Float[AnyArray, "m p"]) -> Any:
    """Σ vᵢvⱼᵀ over all pairs of rows that are within a distance of 1."""
    if namespace_of(places, values) is jnp:

        def near(place: Array) -> Array:
            return (((places - place) ** 2).sum(1) <= _WITHIN**2) @ values

        return values.T @ jax.lax.map(near, places, batch_size=_PLACES_AT_ONCE)
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    distinct, of_rows = np.unique(places, axis=0, return_inverse=True)
    if len(distinct) > _MOST_PLACES:
        rounded = (places / _ROUNDED_TO).round() * _ROUNDED_TO
        distinct, of_rows = np.unique(rounded, axis=0, return_inverse=True)
    totals = group_sums(values, of_rows, len(distinct))
    tree = KDTree(distinct)

    def of_some(some: slice) -> np.ndarray:
        pairs = KDTree(distinct[some]).sparse_distance_matrix(tree, _WITHIN, output_type="ndarray")
        shape = (len(distinct[some]), len(distinct))
        is_near = coo_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), shape)
        return totals[some].T @ (is_near @ totals)

    return sum(map(of_some, pieces(distinct, _PLACES_AT_ONCE)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spatial(Overlapping):
    """Rows that are correlated up to some distance apart, as in Conley (1999).

    The nodes of a lattice have independent multipliers. A row mixes those at the corners of its
    cell, with the cosine and the sine of its place along each axis, so neighbours' nearly agree.

    Attributes:
        places: each row's coordinates, with the reach as their unit.
        nodes: the corners of its cell, numbered below `size`.
        loadings: their weights, whose squares sum to 1.
        distance: the reach in the user's units.
    """

    places: Float[AnyArray, "n axes"]
    nodes: Int[AnyArray, "n corners"]
    loadings: Float[AnyArray, "n corners"]
    size: int = static()
    distance: float = static()

    @classmethod
    def of(
        cls, places: AnyArray, present: AnyArray, distance: float, spacing: Any = None
    ) -> "Spatial":
        """The spacing grows slowly with the area, so that its bias and noise shrink together."""
        xp = namespace_of(places, present)
        n, axes = places.shape
        lowest = places.min(0, where=present[:, None], initial=np.inf)
        places = xp.where(present[:, None], places - lowest, 0)
        spacing = _spacing(places, present) if spacing is None else spacing
        corners = np.array([*itertools.product((0, 1), repeat=axes)])
        cells, within = xp.divmod(places[:, None] / spacing, 1)
        nodes = _cells((cells + corners).reshape(-1, axes), present.repeat(len(corners)))
        loadings = xp.cos(np.pi / 2 * (within - corners)).prod(2)
        size = len(nodes) if is_traced(nodes) else padded_size(int(nodes.max()) + 1)
        return cls(places, nodes.reshape(n, -1), loadings, size, distance)

    @property
    def units(self) -> AnyArray:
        """The lattice's cells, which are large enough to be nearly independent."""
        return in_order_of_occurrence(self.nodes[:, 0])

    @property
    def multiplied(self) -> AnyArray:
        return np.arange(len(self.places))

    @property
    def reach(self) -> float:
        return self.distance

    @property
    def neighbourhoods(self) -> AnyArray:
        return _cells(self.places // 2, self.loadings.sum(1) > 0)

    def keeping(self, keep: np.ndarray) -> "Spatial":
        places = np.asarray(self.places)[keep]
        return Spatial.of(places, np.ones(len(places), bool), self.distance)

    def within(self, clusters: AnyArray, present: AnyArray) -> "Spatial":
        """Each cluster gets a copy of the map, out of reach of the others."""
        spacing = _spacing(self.places, present)
        width = (self.places[:, 0].max() // spacing + 3) * spacing
        moved = self.places + (clusters * width)[:, None] * np.eye(1, self.places.shape[1])
        return Spatial.of(moved, present, self.distance, spacing)

    def padded(self, size: int) -> "Spatial":
        return jax.tree.map(lambda values: pad_zeros(values, size), self)

    def reordered(self, rows: np.ndarray) -> "Spatial":
        return jax.tree.map(lambda values: values[rows], self)

    def multipliers(
        self, key: PRNGKeyArray, law: Multipliers, start: Array, count: int, dtype: DTypeLike
    ) -> Array:
        drawn = independent_multipliers(key, law, np.arange(self.size), start, count, dtype)
        corners = zip(self.loadings.T, self.nodes.T, strict=True)
        return jnp.asarray(sum(weights[:, None] * drawn[at] for weights, at in corners), dtype)

    def totals(self, values: AnyArray) -> Any:
        corners = zip(self.loadings.T, self.nodes.T, strict=True)
        return sum(group_sums(weights[:, None] * values, at, self.size) for weights, at in corners)

    def over_pairs(self, values: AnyArray) -> AnyArray:
        return _pair_sums(self.places, values)

    def in_blocks(self, rows: int, count: int, seed: int) -> tuple[np.ndarray, Dependence]:
        """The smallest squares of which there are few enough, on a lattice that is no finer."""
        places = np.asarray(self.places)[:rows]
        present = np.ones(rows, bool)
        if count == rows:
            return np.arange(rows), self.reordered(np.arange(rows))
        side = _ROUNDED_TO
        while _cells(places // side, present).max() >= count:
            side *= 1.5
        blocks = _cells(places // side, present)
        sizes = np.bincount(blocks, minlength=count)
        centres = group_sums(places, blocks, count) / sizes.clip(1)[:, None]
        spacing = max(_spacing(places, present), 2 * side)
        return blocks, Spatial.of(centres, sizes > 0, self.distance, spacing)


def _spacing(places: AnyArray, present: AnyArray) -> Any:
    return _SPACING * (_cells(places // 1, present).max() + 1) ** (1 / 6)


def _on_the_globe(degrees: Float[AnyArray, "n 2"], reach: float) -> Float[Any, "n 3"]:
    """Points in space, in units of the chord between two places that are `reach` km apart."""
    xp = namespace_of(degrees)
    north, east = xp.radians(degrees).T
    points = [xp.cos(north) * xp.cos(east), xp.cos(north) * xp.sin(east), xp.sin(north)]
    return xp.stack(points, 1) / (2 * math.sin(min(reach / _EARTH_RADIUS, math.pi) / 2))


def refuse_stray_reach(location: Any, reach: float | None, latlon: bool) -> None:
    if location is None and (reach is not None or latlon):
        raise InputError("`reach` and `latlon` need `location`, the rows' coordinates.")


def with_space(
    dependence: Dependence,
    present: Bool[AnyArray, " n"],
    location: Float[AnyArray, "n axes"] | None,
    reach: float | None,
    latlon: bool,
) -> Dependence:
    """The dependence of the same rows under the arguments `location`, `reach` and `latlon`."""
    if location is None:
        return dependence
    if isinstance(reach, bool) or not (isinstance(reach, Real) and 0 < reach < math.inf):
        raise InputError(
            "`location` needs `reach`, the greatest distance at which rows are related. It must be "
            f"a positive number, not {reach!r}."
        )
    axes = location.shape[1]
    if axes not in ((2,) if latlon else (1, 2, 3)):
        wanted = "latitude and longitude" if latlon else "one, two or three coordinates"
        raise InputError(f"`location` must be {wanted}, and it has {axes} column(s).")
    if latlon:
        require(((abs(location) <= np.array([90, 360])).all(1) | ~present).all(), Status.OFF_GLOBE)
    distance = float(reach)
    places = _on_the_globe(location, distance) if latlon else location / distance
    spatial = Spatial.of(places, present, distance)
    require(spatial.neighbourhoods.max() + 1 >= _FEWEST_NEIGHBOURHOODS, Status.REACH_TOO_LONG)
    return crossed(dependence, spatial, present)
