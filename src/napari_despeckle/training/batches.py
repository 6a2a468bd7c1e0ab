"""Training patches, put together from banks of scenes and noise that are made once."""

from dataclasses import dataclass
from math import ceil, sqrt

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from napari_despeckle.methods.network_inputs import traits
from napari_despeckle.noise import statistics
from napari_despeckle.numerics.compiled import Array, single
from napari_despeckle.training import noise_fields, scenes
from napari_despeckle.training.noise_fields import NoiseField
from napari_despeckle.training.scenes import log_uniform

# Side and count. Small patches bring variety, and large ones show the network its whole reach.
_SHAPES = ((64, 14), (80, 9), (64, 14), (96, 6), (64, 14), (80, 9), (64, 14), (128, 4))
_LINEAR_SHARE = 0.46
_SCANNED_SHARE = 0.42
_EVEN_SHARE = 0.04
# The shares of photographs, dead leaves and anatomy.
_SCENES_OF_PURE, _SCENES_OF_SCANS = (0.5, 0.38, 0.12), (0.2, 0.14, 0.66)
# How far the figures that the network is told are off, as deviations of their logarithms.
_ERROR_OF_PURE, _ERROR_OF_SCANS = 0.04, 0.14
# In pixels, and far more than any grain.
_TWIN_SHIFT = 53


@dataclass(frozen=True)
class Batch:
    """Arrays of (patch, channel, row, column). The first three are the network's inputs."""

    image: Array
    deviation: Array
    traits: Array
    truth: Array
    linear: Array
    """One flag a patch."""
    twins: bool


class Banks:
    """`size` scenes of each kind, and noise fields. A batch depends on seed and step alone."""

    def __init__(self, seed: int, size: int) -> None:
        self._seed = seed
        rng, photographs = np.random.default_rng([seed, 0]), scenes.Photographs()
        self._scenes = (
            [single(photographs.view(rng)) for _ in range(size)],
            [single(scenes.dead_leaves(rng, photographs)) for _ in range(size)],
            [single(scenes.anatomy(rng)) for _ in range(size)],
        )
        self._pure = [noise_fields.pure(rng, rng.random() < 0.1) for _ in range(2 * size)]
        self._grainy = [noise_fields.pure(rng, True) for _ in range(size)]
        self._scanned = [noise_fields.scanned(rng) for _ in range(size)]

    def batch(self, step: int, twins: bool = False) -> Batch:
        """With `twins`, the second half repeats the first half's scenes under other speckle."""
        rng = np.random.default_rng([self._seed, 1, step])
        side, count = _SHAPES[step % len(_SHAPES)]
        if twins:
            draws = [
                (np.random.default_rng([self._seed, 2, step, index]), shift)
                for shift in (0, _TWIN_SHIFT)
                for index in range(ceil(count / 2))
            ]
        else:
            draws = [(rng, 0)] * count
        patches = [self._patch(rng, side, shift) for rng, shift in draws]
        image, deviation, kinds, truth, linear = map(np.stack, zip(*patches, strict=True))
        return Batch(image, deviation, kinds, truth, linear, twins)

    def _patch(self, rng: Generator, side: int, shift: int) -> tuple[Array, ...]:
        """`shift` moves the speckle, and nothing else."""
        linear = rng.random() < _LINEAR_SHARE
        scanned = not linear and rng.random() < _SCANNED_SHARE
        grainy = not linear and rng.random() < 0.75
        bank = self._scanned if scanned else self._grainy if grainy else self._pure
        field = bank[rng.integers(len(bank))]
        field = _turned(rng, field, side, shift, transpose=0.1 if scanned else 0.3)
        deviation = sqrt(statistics.log_variance(field.looks))

        kind = self._scenes[rng.choice(3, p=_SCENES_OF_SCANS if scanned else _SCENES_OF_PURE)]
        scene = _cropped(rng, kind[rng.integers(len(kind))], side)
        if kind is not self._scenes[2] and rng.random() < 0.5:
            scene = scene.T
        if rng.random() < (0.5 if scanned else 0.08):
            scene = ndimage.gaussian_filter(scene, np.array(field.grain) * rng.uniform(0.1, 0.35))
        if rng.random() < _EVEN_SHARE:
            scene = 0.5 + rng.uniform(0, 0.1) * scenes.cloud(rng, 2 * side, side).clip(-3, 3)
        truth = _log_intensity(rng, scene) if linear else scene * deviation * _contrast(rng)

        strength = _strength(rng, side)
        image = truth + field.values * strength * deviation
        if rng.random() < 0.1:
            image, truth = _with_targets(rng, image, truth, field, deviation)
        if not linear and rng.random() < 0.12:
            black = np.quantile(truth[::4, ::4], rng.uniform(0, 0.3)) - rng.random() * deviation
            image, truth = np.maximum(image, black), _clipped(truth, black, strength * deviation)

        errors = np.exp(rng.normal(0, _ERROR_OF_SCANS if scanned else _ERROR_OF_PURE, 4))
        told = strength[::2, ::2] * deviation * errors[0]
        pure = told.mean() if linear else deviation * errors[1] ** 2
        down, across = np.array(field.grain) * errors[2:]
        # Few images have the tilt measured.
        tilt = field.tilt * (rng.random() < 0.75) + rng.normal(0, 0.1) * scanned
        level = truth.mean()
        return (
            single(image - level)[None],
            single(told)[None],
            traits(pure, linear, down, across, tilt)[:, None, None],
            single(truth - level)[None],
            np.array(linear),
        )


def _cropped(rng: Generator, image: Array, side: int) -> Array:
    top, left = rng.integers(len(image) - side + 1, size=2)
    return image[top : top + side, left : left + side][
        :: rng.choice([-1, 1]), :: rng.choice([-1, 1])
    ]


def _turned(
    rng: Generator, field: NoiseField, side: int, shift: int, transpose: float
) -> NoiseField:
    """A part of the field, mirrored and perhaps transposed."""
    down, across = rng.choice([-1, 1], 2)
    start = rng.integers(len(field.values), size=2) + shift
    values = np.roll(field.values[::down, ::across], start, (0, 1))
    values, grain = values[:side, :side], field.grain
    if rng.random() < transpose:
        values, grain = values.T, (grain[1], grain[0])
    return NoiseField(values, field.looks, grain, field.tilt * down * across)


def _log_intensity(rng: Generator, scene: Array) -> Array:
    """Mostly a photograph's range of brightness, and sometimes a radar's."""
    power = rng.uniform(0.85, 1.2) if rng.random() < 0.72 else log_uniform(rng, 0.6, 2.6)
    return power * np.log(scene + log_uniform(rng, 0.01, 0.12))


def _contrast(rng: Generator) -> float:
    """The range of a compressed scene, in noise deviations."""
    return float(np.exp(rng.normal(np.log(8.5), 0.42)))


def _strength(rng: Generator, side: int) -> Array:
    """Even, or drifting as with depth, or lowered in places as where frames were fused."""
    kind = rng.random()
    if kind < 0.78:
        return np.ones((side, side), np.float32)
    if kind < 0.88:
        return np.exp(0.2 * scenes.cloud(rng, side, side))
    unmatched = np.clip(rng.uniform(1, 3) * scenes.cloud(rng, rng.uniform(10, 50), side) - 1, 0, 1)
    least = rng.uniform(0.45, 0.85)
    return least + (1 - least) * unmatched


def _with_targets(
    rng: Generator, image: Array, truth: Array, field: NoiseField, deviation: float
) -> tuple[Array, Array]:
    """Adds point targets, which have the shape of a grain and no speckle of their own."""
    pixels, targets = np.arange(len(image)), np.zeros(image.shape)
    for row, column in rng.integers(len(image), size=(rng.integers(1, 7), 2)):
        down, across = (
            statistics.correlation(size, pixels - centre)
            for size, centre in zip(field.grain, (row, column), strict=True)
        )
        height = rng.uniform(2.5, 6) if deviation > 0.7 else rng.uniform(4, 11)
        targets += np.outer(down, across) * np.expm1(height * deviation)
    echo = targets * np.exp(truth)
    return np.log(np.exp(image) + echo), np.log(np.exp(truth) + echo)


def _clipped(truth: Array, black: float, deviation: Array) -> Array:
    """Near the mean of noisy values that cannot fall below black."""
    softness = 0.58 * deviation
    return black + softness * np.logaddexp(0, (truth - black) / softness)
