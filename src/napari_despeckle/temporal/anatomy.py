"""Follows the anatomy, for when the speckle renews from frame to frame and cannot be followed.

A faint lesion shows its motion too weakly in any one pair of frames. So one velocity is fitted to
all of them, and a frame gets a motion of its own only where that fits clearly better.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_despeckle.numerics.arrays import Array, f32, single
from napari_despeckle.numerics.cells import cell_means
from napari_despeckle.numerics.patch_type import SIDE
from napari_despeckle.temporal.motion import SEARCH, squared_differences
from napari_despeckle.temporal.pilots import SHRINK, Motions, Pilots, cell_sums, summed

# All were fitted to lesions, organs and photographs that stand still, drift, swing and jitter under
# simulated speckle. Costs and evidence are log likelihood ratios.
# The search's Gaussian windows in cells of 32 pixels, each with its weight.
_SEARCH_WINDOWS = ((0.6, 1.0), (1.5, 0.3))
# The weight of a frame in the search, by lag.
_LAG_WEIGHTS = {1: 1.0, 2: 0.5}
# The cost of a cell that leaves the frame.
_UNSEEN = 6.4
# From this on, a cell's cost grows only logarithmically.
_LARGE_COST = 12.0
# The cost of the farthest shift.
_FAR = 2.0
# Gaussian windows, in cells of 8 pixels.
_NARROW, _MIDDLE, _WIDE = 1.5, 3.0, 5.0
# The damping of a Gauss-Newton step in those windows.
_NARROW_DAMPING, _WIDE_DAMPING = 0.1, 0.02
# The steps that are taken in the wide window.
_WIDE_STEPS = 4
# The evidence that shows motion at all.
_MOVES = 5.5
# The evidence for which the local velocity replaces the smooth one.
_LOCAL_EVIDENCE = 5.0
# The evidence for which a frame gets a motion of its own.
_UNSTEADY = 5.0
# The same for all frames together, over the root of their count.
_ALL_UNSTEADY = 5.5
# The contrary evidence in the narrow window that vetoes a wider one's.
_VETO = 1.0
# The evidence that outweighs speckle that stands still, in the narrow and the middle window.
_CERTAIN = (5.0, 8.0)


@dataclass(frozen=True)
class MotionField:
    """A motion field says how the anatomy moves, for each cell of 8 x 8 pixels."""

    motions: Motions
    """The displacement to each neighbour."""
    moves: Array
    """The cells where the anatomy shows motion."""
    certain: Array
    """Those where it does so beyond doubt."""


def _steady(pilots: Pilots, velocity: Array, max_lag: float = np.inf) -> dict[int, Array]:
    """The motions that a constant `velocity` gives, up to `max_lag` frames away."""
    return {lag: lag * velocity for lag in pilots.others if abs(lag) <= max_lag}


def _search_costs(pilots: Pilots, lag: int) -> Array:
    """The cost of each velocity of the search in each cell, (velocities, y, x).

    It is compressed, since a sharp edge must not outvote all around it.
    """
    own, other = pilots.own, pilots.others[lag]
    squares, overlap = squared_differences(own.image, own.valid, other.image, other.valid, lag)
    costs = squares / (4 * cell_means(pilots.variance, SIDE))
    costs -= f32(_UNSEEN) * overlap
    costs -= costs.min(axis=0)
    return f32(_LARGE_COST) * np.log(1 + costs / f32(_LARGE_COST))


def _searched(pilots: Pilots) -> Array:
    """The velocity of least cost in each cell, in pixels a frame."""
    lags = [lag for lag in pilots.others if abs(lag) in _LAG_WEIGHTS]
    costs = np.sum(
        [_search_costs(pilots, lag) * f32(_LAG_WEIGHTS[abs(lag)]) for lag in lags], axis=0
    )
    total = single(_FAR * np.sqrt(np.hypot(*SEARCH.T) / SEARCH.max()))[:, None, None]
    for window, weight in _SEARCH_WINDOWS:
        total = total + f32(weight) * summed(costs, window)
    return single(SHRINK * SEARCH.T[:, total.argmin(axis=0)]).repeat(SHRINK, 1).repeat(SHRINK, 2)


def _normal_equations(pilots: Pilots, motions: Motions) -> Array:
    """The least-squares equations for the error in each cell's velocity, (5, y, x).

    The planes are a symmetric matrix's yy, yx and xx, and the right-hand side's y and x.
    """
    aligned = pilots.aligned(motions)
    lags = single([0, *motions])[:, None, None]
    lags = (lags - (lags * aligned.valid).sum(axis=0) / aligned.count) * aligned.valid
    dy, dx = np.gradient((pilots.own.image + aligned.mean) / SHRINK)
    spread, trend = ((lags * x).sum(axis=0) / aligned.variance for x in (lags, aligned.differences))
    matrix = dy * dy * spread, dy * dx * spread, dx * dx * spread
    return cell_sums(np.stack([*matrix, dy * trend, dx * trend]))


def _solved(equations: Array, damping: float) -> Array:
    """The solution of `_normal_equations`, with `damping` added to the diagonal."""
    a, b, c, p, q = equations
    a, c = a + f32(damping), c + f32(damping)
    return np.stack([c * p - b * q, a * q - b * p]) / np.maximum(a * c - b * b, f32(damping**2))


def _times(equations: Array, velocity: Array) -> Array:
    """The product of the equations' matrix and `velocity`."""
    return equations[:2] * velocity[0] + equations[1:3] * velocity[1]


def _velocities(pilots: Pilots) -> tuple[Array, Array]:
    """A local and a smooth velocity field, by Gauss-Newton steps from a search."""
    local = _searched(pilots)
    for max_lag in _LAG_WEIGHTS:
        equations = summed(_normal_equations(pilots, _steady(pilots, local, max_lag)), _NARROW)
        local = local - _solved(equations, _NARROW_DAMPING).clip(-SHRINK, SHRINK)
    smooth = local
    for _ in range(_WIDE_STEPS):
        # Each cell votes for a velocity and not for a change, so flat cells adopt that of edges.
        equations = _normal_equations(pilots, _steady(pilots, smooth))
        equations[3:] -= _times(equations, smooth)
        equations = summed(equations, _WIDE)
        equations[3:] += _times(equations, smooth)
        smooth = smooth - _solved(equations, _WIDE_DAMPING)
    return local, smooth


def _evidence(pilots: Pilots, motions: Motions, rivals: Motions) -> Array:
    """The log likelihood ratio of `motions` over `rivals` in each cell."""
    return pilots.aligned(motions).evidence_over(pilots.aligned(rivals))


def _unsteady(pilots: Pilots, steady: Motions) -> dict[int, Array]:
    """`steady`, with each frame's own motion where that fits clearly better."""
    found = {}
    for lag, other in pilots.others.items():
        _, own = _velocities(replace(pilots, others={1: other}))
        evidence = _evidence(pilots, {lag: own}, {lag: steady[lag]})
        found[lag] = own, summed(evidence, _NARROW), np.maximum(summed(evidence, _WIDE), 0)
    all_unsteady = sum(wide for *_, wide in found.values()) > _ALL_UNSTEADY * len(found) ** 0.5
    least = np.where(all_unsteady, 0, _UNSTEADY)
    return {
        lag: np.where((wide > least) & (narrow > -_VETO), own, steady[lag])
        for lag, (own, narrow, wide) in found.items()
    }


def follow_anatomy(pilots: Pilots) -> MotionField:
    """The motion field that best aligns the neighbours' pilots with the frame's own."""
    local, smooth = _velocities(pilots)
    still = _steady(pilots, 0 * local)
    for_local = _evidence(pilots, _steady(pilots, local), _steady(pilots, smooth))
    velocity = np.where(summed(for_local, _NARROW) > _LOCAL_EVIDENCE, local, smooth)
    velocity *= summed(_evidence(pilots, _steady(pilots, velocity), still), _WIDE) > _MOVES
    motions = _steady(pilots, velocity)
    if len(motions) > 1:
        motions = _unsteady(pilots, motions)
    evidence = _evidence(pilots, motions, still)
    narrow, middle = summed(evidence, _NARROW), summed(evidence, _MIDDLE)
    certain = (narrow > _CERTAIN[0]) | ((middle > _CERTAIN[1]) & (narrow > -_VETO))
    # More than the frame's own detail can explain is won by dodging the detail of another scene.
    explicable = summed(evidence - f32((1 + len(motions)) / 2) * pilots.detail, _WIDE) < 0
    return MotionField(motions, np.any(list(motions.values()), axis=(0, 1)) & explicable, certain)
