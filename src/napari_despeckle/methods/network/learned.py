"""One small network for every kind of speckle, told the noise at each pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, log, sqrt
from typing import Annotated

import numpy as np

from napari_despeckle import telemetry
from napari_despeckle.methods import faint_areas
from napari_despeckle.methods.block import Block, Estimate, bounding_box
from napari_despeckle.methods.declaration import Parameter, method
from napari_despeckle.methods.likelihood import FALSE_TARGETS, Likelihood
from napari_despeckle.methods.network.inputs import CELL
from napari_despeckle.methods.network.planes import MOST_STRENGTH, NoisyPlane, mean_logarithm
from napari_despeckle.methods.network.volumes import mean_logarithm_of_volume
from napari_despeckle.methods.network.weights import Weights, checked_weights
from napari_despeckle.numerics.arrays import Array, f32

# Targets that lie close together are one bright streak. It is 25 dB above most of a ring this many
# times as wide as one target's: above all but the few points at which it crosses the ring.
_GLARE, _WIDE_RING, _CROSSINGS = log(300), 5, 4


def _ring(w: Array, radii: Sequence[int]) -> Iterator[Array]:
    """For each pixel, the values at 16 points of a square around it in the last two axes."""
    radius_y, radius_x = radii
    padded = np.pad(w, [(n, n) for n in (0, radius_y, radius_x)[-w.ndim :]], "reflect")
    for row, column in np.ndindex(5, 5):
        if {row, column} & {0, 4}:
            shifted = padded[..., row * radius_y // 2 :, column * radius_x // 2 :]
            yield shifted[..., : w.shape[-2], : w.shape[-1]]


def _point_targets(block: Block, log_f: Array, w: Array, limit: Array) -> tuple[Array, Array]:
    """Where they are, and the estimate without them."""
    # A point target fits into this ring, and any line crosses it.
    radii = [ceil(size) + 1 for size in block.noise.grain[-2:]]
    background = np.full_like(w, -np.inf)
    for around in _ring(w, radii):
        np.maximum(background, around, out=background)
    np.minimum(background, w, out=background)
    targets = log_f - background > limit
    if not block.noise.family.is_compressed and np.ptp(w) > _GLARE:
        dim, crossings = w - f32(_GLARE), np.zeros(w.shape, np.uint8)
        for around in _ring(w, [_WIDE_RING * radius for radius in radii]):
            crossings += around > dim
        targets |= crossings <= _CROSSINGS
    return targets, background


def _filtered(block: Block, weights: Weights | None) -> Array:
    noise, log_f = block.noise, np.log(block.filled)
    block.progress(0.05)
    if log_f.ndim == 3:
        w = mean_logarithm_of_volume(log_f, block.part(0.05, 0.9), weights)
    else:
        w = mean_logarithm(NoisyPlane.of(block, log_f), block, weights)
    block.progress(0.9)

    # The network gives the mean of the logarithm, which lies below the logarithm of the mean.
    likelihood = Likelihood(block, [(0, 0)] * log_f.ndim)
    w = w - likelihood.bias
    if (
        not noise.family.is_compressed
        and w.ndim == 2
        and block.grain > faint_areas.NEEDED_ABOVE_GRAIN
    ):
        # The brightest grain in a million pixels looks just like a weak point target.
        density = f32(noise.variance * noise.cell) * block.local.relative_sigma**2
        w = w - faint_areas.chance_spots(w, density, block.grain, block.valid)
    # Point targets return as they were. The few per cent that the network takes from their
    # logarithm would be much of their intensity, and a blur would take more.
    targets, background = _point_targets(block, log_f, w, likelihood.limit(FALSE_TARGETS))
    if block.strength > MOST_STRENGTH:
        blur = replace(block, valid=None).gaussian(
            sqrt((block.strength / MOST_STRENGTH - 1) * block.grain)
        )
        w = blur.mean(np.where(targets, background, w))
    return np.where(targets, block.filled, likelihood.intensity(w))


def _around_valid(block: Block, valid: Array) -> tuple[tuple[slice, ...], Block]:
    """The part of a block that is worth the network's time: a screenshot is much surround."""
    box = tuple(slice(max(at.start - CELL, 0), at.stop + CELL) for at in bounding_box(valid))
    planes = {
        name: plane if plane.size == 1 else np.broadcast_to(plane, valid.shape[-2:])[box[-2:]]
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
    takes_field=True,
    reach=80,
    notes=telemetry.notes,
)
def learned(
    block: Block,
    weights: Annotated[
        Weights | None,
        Parameter(
            "A file that adapt wrote, in place of the shipped weights.", file=checked_weights
        ),
    ] = None,
) -> Estimate:
    """A small neural network that is told the speckle's strength and grain at each pixel."""
    if block.valid is None:
        return Estimate(_filtered(block, weights))
    box, part = _around_valid(block, block.valid)
    intensity = block.intensity.copy()
    intensity[box] = _filtered(part, weights)
    return Estimate(intensity)
