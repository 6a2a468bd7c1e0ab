"""Low-resolution pilots: small copies of the frames without speckle, which show only anatomy.

Motions are (2, rows, columns): y and x in the frame's pixels, for each cell of 8 x 8. Windows are
Gaussian deviations in such cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import pi

import numpy as np

from napari_despeckle.methods.tv.solver import Stop, TotalVariation
from napari_despeckle.numerics.arrays import Array, f32, single
from napari_despeckle.numerics.cells import cell_means, enlarged, pooled, pooled_ratio
from napari_despeckle.numerics.patch_type import SIDE
from napari_despeckle.temporal.motion_kernels import warp

SHRINK = 4
"""The side of a pilot's pixel, in the frame's pixels."""
PER_CELL = SIDE // SHRINK
"""The side of a cell, in a pilot's pixels."""

# TV's weight, in deviations of the speckle. Fitted, with the blur, to lesions and photographs that
# move under simulated speckle.
_WEIGHT = 0.65
# The Gaussian blur after TV, in a pilot's pixels.
_BLUR = 0.53
# The TV solver's stopping rule and first step.
_STOP, _FIRST_STEP = Stop(0, 30), 0.5
# The window of the smooth gain between two pilots, in cells.
_GAIN_WINDOW = 4.0
# The residual variance of pilots of one scene, in noise variances.
_SAME_SCENE = 0.06
# The cap on one pixel's residual variance, in noise variances.
_OUTLIER = 1.5
# The window of the residual variance, in cells.
_RESIDUAL_WINDOW = 5.0
_TINY = f32(1e-6)

Motions = Mapping[int, Array]
"""A motion for each lag, which is how many frames later the other frame is."""


def summed(cells: Array, window: float) -> Array:
    """The local Gaussian sum of `cells`, scaled so that the middle cell counts about once."""
    return pooled(cells, window) * f32(2 * pi * window**2)


def cell_sums(values: Array) -> Array:
    """The sums over each cell of `values`, whose last two axes have a pilot's size."""
    *planes, rows, columns = values.shape
    means = cell_means(values.reshape(-1, columns), PER_CELL)
    return means.reshape(*planes, rows // PER_CELL, -1) * f32(PER_CELL**2)


@dataclass(frozen=True)
class FramePilot:
    """A pilot is a frame's log intensity at quarter size, denoised by TV, with its validity."""

    image: Array
    valid: Array

    @classmethod
    def of(cls, image: Array, valid: Array, variance: Array) -> "FramePilot":
        """The pilot of a log intensity and its validity (1 or 0), both 0 where not valid."""
        coverage = cell_means(valid, 2)
        half = cell_means(image, 2) / (coverage + _TINY)
        solver = TotalVariation(half, valid=coverage > 0, first_step=_FIRST_STEP)
        weight = enlarged(f32(2 * _WEIGHT) * np.sqrt(variance), 2)
        solver.solve((half, weight), _STOP, lambda _: None)
        smooth, coverage = cell_means(solver.u * coverage, 2), cell_means(coverage, 2)
        return cls(pooled_ratio(smooth, coverage, _BLUR), single(coverage > 0.5))


@dataclass(frozen=True)
class AlignedPilots:
    """This holds aligned pilots less the frame's own, which comes first, as (frames, y, x).

    `valid` is 1 where a difference is known, and `variance` is that of `Pilots`.
    """

    differences: Array
    valid: Array
    variance: Array

    @cached_property
    def count(self) -> Array:
        """The number of valid frames at each pixel."""
        return self.valid.sum(axis=0) + _TINY

    @property
    def mean(self) -> Array:
        """The mean of the valid differences at each pixel."""
        return (self.differences * self.valid).sum(axis=0) / self.count

    @cached_property
    def scatter(self) -> Array:
        """The sum of squares about that mean at each pixel, in noise variances."""
        squares = np.square(self.differences - self.mean) * self.valid
        return squares.sum(axis=0) / self.variance

    @property
    def residual_variance(self) -> Array:
        """The normalised residual variance far around each cell: about 1 for one scene."""
        freedom = np.maximum(self.count - 1, 0)
        limited = np.minimum(self.scatter, f32(_OUTLIER) * freedom)
        return pooled_ratio(cell_sums(limited), cell_sums(freedom), _RESIDUAL_WINDOW) / f32(
            _SAME_SCENE
        )

    @property
    def others(self) -> "AlignedPilots":
        """The same without the frame's own pilot."""
        return AlignedPilots(self.differences[1:], self.valid[1:], self.variance)

    def evidence_over(self, rival: "AlignedPilots") -> Array:
        """The log likelihood ratio of this alignment over `rival` in each cell.

        It counts for less where nothing fits well.
        """
        valid = self.valid * rival.valid
        ours, theirs = (
            AlignedPilots(each.differences, valid, self.variance) for each in (self, rival)
        )
        return cell_sums(theirs.scatter - ours.scatter) / (
            2 * np.maximum(ours.residual_variance, 1)
        )


@dataclass(frozen=True)
class Pilots:
    """This holds the pilot of a frame, and those of its neighbours by lag."""

    own: FramePilot
    others: Mapping[int, FramePilot]
    variance: Array
    """At each pixel, the variance of white noise which would hide as much as the speckle does."""

    @cached_property
    def detail(self) -> Array:
        """Each cell's sum of squares of the own pilot about its smooth part, in noise variances."""
        image, valid = self.own.image, self.own.valid
        smooth = pooled_ratio(cell_sums(image * valid), cell_sums(valid), _GAIN_WINDOW)
        return cell_sums(np.square(image - enlarged(smooth, PER_CELL)) * valid / self.variance)

    def aligned(self, motions: Motions) -> AlignedPilots:
        """The pilots warped by `motions`, less the frame's own and any smooth change of gain."""
        moved, valid = np.empty((2, 1 + len(motions), *self.own.image.shape), np.float32)
        moved[0], valid[0] = self.own.image, 1
        for index, (lag, motion) in enumerate(motions.items(), 1):
            other = self.others[lag]
            warp(other.image, other.valid, single(motion / SHRINK), moved[index], valid[index])
        moved -= self.own.image
        valid *= self.own.valid
        gains = pooled_ratio(cell_sums(moved[1:] * valid[1:]), cell_sums(valid[1:]), _GAIN_WINDOW)
        moved[1:] -= enlarged(gains, PER_CELL)
        return AlignedPilots(moved, valid, self.variance)
