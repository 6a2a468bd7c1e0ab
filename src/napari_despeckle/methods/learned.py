"""One small network for every kind of speckle, told the noise at each pixel."""

from dataclasses import dataclass, replace
from math import ceil, log2, sqrt

import numpy as np
from PIL import Image

from napari_despeckle import telemetry
from napari_despeckle.methods.block import Block, Estimate
from napari_despeckle.methods.declaration import method
from napari_despeckle.methods.linearised import Likelihood
from napari_despeckle.methods.network_inputs import CELL, traits
from napari_despeckle.methods.network_runtime import run_network
from napari_despeckle.numerics.compiled import Array, f32, single
from napari_despeckle.numerics.windows import Window
from napari_despeckle.picture.scan_lines import without_steps

# Coarser grain is filtered at a smaller size, where the network sees more grains at once.
_COARSEST_AT_FULL_SIZE = 8.0
# Told more than this times the variance, the network smooths no further, and a blur takes over.
_MOST_TOLD = 2.0
# Speckle is this unlikely to pass for a point target.
_FALSE_TARGETS = 1e-7


@dataclass(frozen=True)
class _Grid:
    """The network's pixels and cells, laid out from the frame's corner so that tiles agree."""

    shape: tuple[int, ...]
    steps: tuple[int, ...]
    """The block's pixels in one of the network's, by axis."""
    padding: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, block: Block) -> "_Grid":
        shape = block.intensity.shape
        steps = [2 ** max(ceil(log2(g / _COARSEST_AT_FULL_SIZE)), 0) for g in block.noise.grain]
        padding = [
            (start % (CELL * step), -(start + length) % (CELL * step))
            for start, length, step in zip(block.origin, shape, steps, strict=True)
        ]
        return cls(shape, tuple(steps), tuple(padding))

    def means(self, values: Array, side: int) -> Array:
        """Over squares of `side` of the network's pixels. `values` broadcasts to the block."""
        rows, columns = (side * step for step in self.steps)
        if values.size == 1:
            down, across = (n + sum(ends) for n, ends in zip(self.shape, self.padding, strict=True))
            return np.full((down // rows, across // columns), values.item(), np.float32)
        padded = np.pad(np.broadcast_to(single(values), self.shape), self.padding, "symmetric")
        if rows == columns == 1:
            return padded
        return np.asarray(Image.fromarray(padded).reduce((columns, rows)))

    def restore(self, values: Array) -> Array:
        """From the network's pixels to the block's."""
        if self.steps != (1, 1):
            size = (values.shape[1] * self.steps[1], values.shape[0] * self.steps[0])
            values = np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BICUBIC))
        (top, _), (left, _) = self.padding
        return values[top : top + self.shape[0], left : left + self.shape[1]]


def _brightest_around(w: Array, grain: tuple[float, ...]) -> Array:
    """Over 16 points of a ring that a point target fits into, and that any line crosses."""
    down, across = (ceil(size) + 1 for size in grain)
    padded = np.pad(w, [(down,), (across,)], "reflect")
    brightest = np.full_like(w, -np.inf)
    for row, column in np.ndindex(5, 5):
        if {row, column} & {0, 4}:
            shifted = padded[row * down // 2 :, column * across // 2 :][: len(w), : w.shape[1]]
            np.maximum(brightest, shifted, out=brightest)
    return brightest


def _despeckled(block: Block) -> Array:
    noise, local, grid = block.noise, block.local, _Grid.of(block)
    log_f = np.log(block.filled)
    deviation = local.strength * f32(noise.log_deviation)
    linear = noise.domain != "log"
    kinds = traits(
        grid.means(deviation, CELL) if linear else noise.log_deviation,
        linear,
        grid.means(local.down, CELL) / grid.steps[0],
        grid.means(local.across, CELL) / grid.steps[1],
        grid.means(local.tilt, CELL),
    )
    block.progress(0.1)
    told = grid.means(deviation, 2) * f32(sqrt(min(block.strength, _MOST_TOLD)))
    # The network would take the steps for detail, and sharpen them.
    grain = [size / step for size, step in zip(noise.grain, grid.steps, strict=True)]
    seen = without_steps(grid.means(log_f, 1), grain)
    w = grid.restore(run_network(seen, told, kinds, block.workers))
    block.progress(0.9)

    # The network gives the mean of the logarithm, which lies below the logarithm of the mean.
    likelihood = Likelihood(block, [(0, 0)] * 2)
    w = w - likelihood.bias
    # Point targets return as they were: the network would keep only most of them.
    background = np.minimum(w, _brightest_around(w, noise.grain))
    targets = log_f - background > likelihood.limit(_FALSE_TARGETS)
    if block.strength > _MOST_TOLD:
        width = sqrt((block.strength / _MOST_TOLD - 1) * block.grain)
        w = Window.gaussian((width, width), w.shape, None).mean(np.where(targets, background, w))
    return np.where(targets, block.filled, likelihood.intensity(w))


def _around_valid(block: Block, valid: Array) -> tuple[tuple[slice, ...], Block]:
    """The part of a block that is worth the network's time: a screenshot is much surround."""
    used = (np.flatnonzero(valid.any(axis)) for axis in (1, 0))
    box = tuple(slice(max(int(at[0]) - CELL, 0), int(at[-1]) + 1 + CELL) for at in used)
    planes = {
        name: plane if plane.size == 1 else np.broadcast_to(plane, valid.shape)[box]
        for name, plane in vars(block.local).items()
    }
    return box, replace(
        block,
        intensity=block.intensity[box],
        valid=valid[box],
        local=replace(block.local, **planes),
        origin=tuple(start + part.start for start, part in zip(block.origin, box, strict=True)),
    )


@method(
    "Learned",
    "Learned",
    "A U-Net that this project trained on simulated speckle",
    volumetric=False,
    takes_field=True,
    reach=80,
    notes=telemetry.notes,
)
def learned(block: Block) -> Estimate:
    """A small neural network that is told the speckle's strength and grain at each pixel."""
    if block.valid is None:
        return Estimate(_despeckled(block))
    box, part = _around_valid(block, block.valid)
    intensity = block.intensity.copy()
    intensity[box] = _despeckled(part)
    return Estimate(intensity)
