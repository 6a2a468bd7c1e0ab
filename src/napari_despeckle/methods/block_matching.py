"""Collaborative filtering of similar patches, for grainy Gamma speckle.

Every pass filters *working data*: the Gamma likelihood, linearised about the estimate so far.
Their noise is additive, with a covariance that follows from looks and grain. Each pass runs on
all levels of a pyramid, because an 8 x 8 patch holds too few grains of coarse speckle.
"""

from math import ceil, log, log2
from typing import Annotated

import numpy as np

from napari_despeckle.methods import total_variation as tv
from napari_despeckle.methods.block import Block, Estimate
from napari_despeckle.methods.declaration import Parameter, method
from napari_despeckle.numerics import pyramid
from napari_despeckle.numerics.collaborative import DCT, HAAR, Groups
from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.tv import TotalVariation
from napari_despeckle.speckle import statistics
from napari_despeckle.speckle.model import NoiseModel

_LEAST_SIDE = 16
# A small power of f/u has the nearly Gaussian noise that thresholding needs. The first power has
# the least variance, and is a step of Fisher scoring.
_GAUSSIAN_POWER, _EFFICIENT_POWER = 0.2, 1.0
# Patches that are matched on noisy data share some noise, so less averages out than in theory.
# That is worse on the coarse levels, which have fewer patches to choose from.
_WIENER_CAUTION, _COARSE_CAUTION = 1.2, 1.4
# Scan conversion, JPEG and rounding add white noise that a Gaussian-shaped spectrum lacks.
_WHITE_SHARE = 0.01
_FALSE_TARGETS = 1e-7


def _working_data(log_f: Array, w: Array, looks: float, power: float) -> Array:
    """w + ((f e^-w)^power / its mean - 1) / power. Beyond speckle's range it grows as log f."""

    def score(excess: Array) -> Array:
        return (np.exp(f32(power) * excess) / f32(statistics.moment(looks, power)) - 1) / f32(power)

    excess, limit = log_f - w, f32(log(statistics.quantile(looks, 1 - 1e-4)))
    return w + np.maximum(
        score(np.minimum(excess, limit)), np.where(excess > limit, excess, -np.inf)
    )


def _covariances(noise: NoiseModel, power: float, count: int) -> list[Array]:
    """Of the working data's noise, by lag, on each level."""
    reach = ceil(1.4 * max(noise.grain)) if noise.cell > 1 else 0
    lags = np.arange(-reach, reach + 1)
    rho = np.outer(*(statistics.correlation(size, lags) for size in noise.grain))
    covariance = statistics.power_covariance(rho, noise.looks, power)
    covariance[reach, reach] *= 1 + _WHITE_SHARE
    return pyramid.levels(covariance, count, pyramid.halve_covariance)


@method(
    "Block matching",
    "Patches",
    "After Dabov, Foi, Katkovnik and Egiazarian's BM3D, for correlated Gamma noise",
    volumetric=False,
    reach=64,
)
def block_matching(
    block: Block,
    search: Annotated[
        int, Parameter("How far to look for similar patches, in pixels of each level.", 7, 40)
    ] = 14,
    group: Annotated[
        int, Parameter("Patches in a group, rounded down to a power of 2.", 1, 64)
    ] = 16,
    scales: Annotated[
        int | None, Parameter("Pyramid levels: 3, or more for coarse grain.", 1, 6)
    ] = None,
    threshold: Annotated[
        float, Parameter("The first pass's hard threshold, in noise deviations.", 0.1, 100)
    ] = 2.9,
) -> Estimate:
    """Filters groups of similar patches together, knowing the speckle's grain and likelihood."""
    noise, shape = block.noise, block.intensity.shape
    padding = [(0, max(_LEAST_SIDE - n, 0)) for n in shape]
    log_f = np.log(np.pad(block.filled, padding, "symmetric"))
    count = scales or 1 + max(2, ceil(log2(block.grain)))
    count = min(count, 1 + int(log2(min(log_f.shape) / _LEAST_SIDE)))
    valid = None if block.valid is None else np.pad(block.valid, padding)
    size = 1 << (group.bit_length() - 1)

    def match(guide: Array, steps: tuple[int, int], radius: int, stage: Block) -> list[Groups]:
        return [
            Groups.find(
                image,
                size,
                radius,
                steps[level > 0],
                [o >> level for o in block.origin],
                None if level else valid,
                block.workers,
                stage.progress,
            )
            for level, image in enumerate(pyramid.levels(guide, count))
        ]

    # A rough TV estimate is the first point to linearise about, and steadies the matching.
    rough = TotalVariation(log_f, workers=block.workers)
    weight = 0.9 * block.strength * tv.log_weight(block)
    rough.solve((log_f, f32(weight)), tv.ROUGH, block.part(0, 0.05).progress)
    start = rough.u - f32(statistics.log_mean(noise.looks))

    data = _working_data(log_f, start, noise.looks, _GAUSSIAN_POWER)
    groups = match(
        start + f32(0.6) * (data - start), (4, 3), max(search - 2, 7), block.part(0.05, 0.2)
    )
    layers = zip(
        groups,
        pyramid.levels(data, count),
        _covariances(noise, _GAUSSIAN_POWER, count),
        strict=True,
    )
    progress = block.part(0.2, 0.3).progress
    estimates = [
        g.threshold(z, c * block.strength, HAAR, threshold, progress) for g, z, c in layers
    ]
    w = pyramid.merge(estimates, 1.2)

    # Point targets have no likeness to be grouped with. They sit out, and return as they were.
    target_limit = log(statistics.quantile(noise.looks, 1 - _FALSE_TARGETS))
    targets = log_f - w > target_limit
    background = np.where(targets, w, log_f)

    w += f32(0.3) * (start - w)
    groups = match(w, (3, 3), search, block.part(0.3, 0.55))
    caution = block.strength * _WIENER_CAUTION
    covariances = [
        covariance * caution * _COARSE_CAUTION**level
        for level, covariance in enumerate(_covariances(noise, _EFFICIENT_POWER, count))
    ]
    # A change of basis keeps one pass's artefacts from confirming themselves in the next.
    for basis, stage in ((HAAR, block.part(0.55, 0.78)), (DCT, block.part(0.78, 1))):
        data = _working_data(background, w, noise.looks, _EFFICIENT_POWER)
        passes = zip(
            groups, pyramid.levels(data, count), covariances, pyramid.levels(w, count), strict=True
        )
        w = pyramid.merge([g.wiener(z, c, basis, p, stage.progress) for g, z, c, p in passes], 0.9)
    u = np.exp(np.where(targets, log_f, w))
    return Estimate(u[: shape[0], : shape[1]], 3)
