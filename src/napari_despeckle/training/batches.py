"""Training patches, put together from banks of scenes and noise that are made once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from napari_despeckle.methods.network.inputs import conditioning
from napari_despeckle.noise import statistics
from napari_despeckle.numerics.arrays import Array, single
from napari_despeckle.training import detectors, echoes, micrographs, noise_fields, scenes
from napari_despeckle.training.echoes import Patch
from napari_despeckle.training.noise_fields import SpeckleField
from napari_despeckle.training.scenes import log_uniform

# Side and count. Small patches bring variety, and large ones show the network its whole reach.
_SHAPES = ((64, 14), (80, 9), (64, 14), (96, 6), (64, 14), (80, 9), (64, 14), (128, 4))
# The shares of photographs, dead leaves and anatomy.
_SCENES_OF_PURE, _SCENES_OF_SCANS = (0.5, 0.38, 0.12), (0.2, 0.14, 0.66)
# How far the figures that the network is told are off, as deviations of their logarithms.
_ERROR_OF_PURE, _ERROR_OF_SCANS = 0.04, 0.14
# In pixels, and far more than any grain.
_TWIN_SHIFT = 53


@dataclass(frozen=True)
class _PatchKind:
    """A kind of speckled patch."""

    linear: float = 0.42
    scanned: float = 0.38
    """The share of the patches that are not linear. `grainy` is a share of the rest."""
    grainy: float = 0.75
    even: float = 0.04
    addition: Callable[[Generator, Patch], Patch] | None = None
    textured: float = 0.0
    """The share of the compressed patches whose tissue has a texture."""


_GENERAL = _PatchKind(textured=0.04)
# In the last steps, what is invented costs more. An error on a chance cluster counts this much
# more, which was fitted to even speckle and faint lesions, which must not lose. Fibres are this
# much rarer, or the network finds them in the long grain of a sector.
_WEIGHT_OF_CLUSTERS, _FEWER_FIBRES = 25, 0.015
# In fields of puncta, whose flux people measure, a loss of contrast counts this much on top of its
# part in the error. In other scenes it would exaggerate strong detail to make up for faint.
_CONTRAST_OF_SPOTS = 1.5


def _patch_kinds(late: bool) -> tuple[tuple[_PatchKind, float], ...]:
    """The kinds of speckled patch and their shares. The rest are micrographs taken for speckle."""
    clusters = partial(echoes.with_chance_clusters, weight=late * _WEIGHT_OF_CLUSTERS)
    return (
        (_GENERAL, 0.845 + late * _FEWER_FIBRES),
        (_PatchKind(0.55, 0.35, 0.8, 0.75, echoes.with_lesions), 0.026),
        (_PatchKind(0.02, 0.95, 1, 0.6, echoes.with_fibres), 0.02 - late * _FEWER_FIBRES),
        (_PatchKind(0.5, 0.3, 1, 0.6, echoes.with_wires), 0.03),
        (_PatchKind(0.7, 0, 0.8, 1, clusters), 0.033),
        (_PatchKind(0, 0.7, 1, 0.05, echoes.with_clipping), 0.024),
    )


@dataclass(frozen=True)
class TrainingBatch:
    """Arrays of (patch, channel, row, column). The first three are the network's inputs."""

    image: Array
    deviation: Array
    conditioning: Array
    truth: Array
    weight: Array
    linear: Array
    """One flag a patch."""
    contrast_weight: Array
    """One number a patch."""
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
        self._micrographs = [micrographs.micrograph(rng) for _ in range(3 * size)]
        self._textures = [scenes.texture(rng) for _ in range(size)]

    def batch(self, step: int, twins: bool = False, photons: bool = False) -> TrainingBatch:
        """Patches with speckle, or with photon noise.

        With `twins`, as in the last steps, the second half repeats the first half's scenes under
        other noise.
        """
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
        draw = self._with_photon_noise if photons else partial(self._of_any_kind, late=twins)
        patches = [draw(rng, side, shift) for rng, shift in draws]
        image, deviation, conditions, truth, weight, linear, contrast = map(
            np.stack, zip(*patches, strict=True)
        )
        return TrainingBatch(image, deviation, conditions, truth, weight, linear, contrast, twins)

    def _of_any_kind(self, rng: Generator, side: int, shift: int, late: bool) -> tuple[Array, ...]:
        lot = rng.random()
        for patch_kind, share in _patch_kinds(late):
            if (lot := lot - share) < 0:
                return self._speckled(rng, side, shift, patch_kind)
        return self._with_photon_noise(rng, side, shift, known=False)

    def _speckled(
        self, rng: Generator, side: int, shift: int, patch_kind: _PatchKind
    ) -> tuple[Array, ...]:
        """`shift` moves the speckle, and nothing else."""
        linear = rng.random() < patch_kind.linear
        scanned = not linear and rng.random() < patch_kind.scanned
        grainy = (not linear or patch_kind is not _GENERAL) and rng.random() < patch_kind.grainy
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
        if even := rng.random() < patch_kind.even:
            scene = 0.5 + rng.uniform(0, 0.1) * scenes.cloud(rng, 2 * side, side).clip(-3, 3)
        truth = _log_intensity(rng, scene) if linear else scene * deviation * _contrast(rng)

        deviations = _relative_sigma(rng, side) * deviation
        patch = Patch(truth + field.values * deviations, truth, deviations, field)
        if not (linear or even) and rng.random() < patch_kind.textured:
            # A few are far stronger than the noise, as where an estimator in doubt tells less.
            height = log_uniform(rng, 0.15, 0.9) if rng.random() < 0.9 else log_uniform(rng, 3, 10)
            texture = _cropped(rng, self._textures[rng.integers(len(self._textures))], side)
            patch = echoes.with_texture(rng, patch, texture, height)
        if patch_kind.addition:
            patch = patch_kind.addition(rng, patch)
        if rng.random() < 0.1:
            patch = echoes.with_dots(rng, patch)
        if not linear and rng.random() < 0.12:
            dark = np.quantile(patch.truth[::4, ::4], rng.uniform(0, 0.3))
            patch = echoes.clipped(patch, dark - rng.random() * deviation)
        return _network_arrays(rng, patch, 0, linear, scanned)

    def _micrograph(self, rng: Generator, side: int) -> tuple[Array, float, float]:
        """A scene from 0 to about 1, its contrast in noise deviations, and that one's weight."""
        lot = rng.random()
        bank = self._micrographs if lot < 0.83 else self._scenes[rng.integers(3)]
        scene = _cropped(rng, bank[rng.integers(len(bank))], side)
        scene = scene.T if rng.random() < 0.5 else scene
        if lot < 0.06:
            # An empty background, in which nothing may be found.
            return np.zeros_like(scene), 0, 0
        if lot < 0.15:
            background = scene * rng.choice([0, 0.2, 0.6])
            spots = micrographs.spots(rng, side)
            return background + spots, log_uniform(rng, 2, 14), _CONTRAST_OF_SPOTS
        # Mostly that of a frame that needs filtering.
        contrast = log_uniform(rng, 2, 22) if rng.random() < 0.87 else log_uniform(rng, 20, 200)
        return scene, contrast, 0

    def _with_photon_noise(
        self, rng: Generator, side: int, shift: int, known: bool = True
    ) -> tuple[Array, ...]:
        """Photon and read noise, stabilised as the pipeline hands it to a method.

        Unless that is `known`, the network is told that it is speckle.
        """
        scene, contrast, contrast_weight = self._micrograph(rng, side)
        read = log_uniform(rng, 0.3, 6) * (rng.random() < 0.7)
        dark = log_uniform(rng, 0.03, 40)
        peak = contrast * sqrt(dark + read**2) + contrast**2 / 4
        detector, excess = detectors.response(rng, side), rng.uniform(0.1, 1) * (rng.random() < 0.3)
        own = np.random.default_rng([int(rng.integers(2**32)), shift])
        image, truth = detectors.recorded(own, dark + peak * scene, read, detector, excess)
        # A fitted curve of variance is never quite the true one, and nor is a fitted grain.
        noise = (image - truth) * ((truth + 2) / (truth.mean() + 2)) ** rng.normal(0, 0.08)
        noise *= rng.lognormal(0, 0.05)
        if rng.random() < 0.25:
            # A CMOS sensor reads each row with an offset of its own.
            noise += log_uniform(rng, 0.03, 0.2) * own.standard_normal((side, 1))
        if not contrast and rng.random() < 0.5:
            noise = detectors.with_chance_peak(rng, noise, detector)
        field = SpeckleField(noise, log_uniform(rng, 25, 200), detector.grain, 0)
        relative_sigma = _relative_sigma(rng, side)
        # Errors are measured in counts, where the bright parts have the larger ones.
        patch = Patch(truth + relative_sigma * noise, truth, relative_sigma, field, weight=truth)
        if contrast and not contrast_weight and rng.random() < 0.15:
            saturation = np.quantile(truth[::4, ::4], rng.uniform(0.85, 1)) + rng.uniform(0, 1)
            patch = echoes.clipped(patch, saturation, -1)
        return _network_arrays(rng, patch, contrast_weight, photons=known)


def _network_arrays(
    rng: Generator,
    patch: Patch,
    contrast_weight: float,
    linear: bool = False,
    scanned: bool = False,
    photons: bool = False,
) -> tuple[Array, ...]:
    """The arrays of a `TrainingBatch` for one patch, with an estimator's errors in what is told."""
    errors = np.exp(rng.normal(0, _ERROR_OF_SCANS if scanned else _ERROR_OF_PURE, 4))
    sigma_map = patch.deviation[::2, ::2] * errors[0]
    log_sigma = sigma_map.mean() if linear else patch.unit * errors[1] ** 2
    # A slight tilt often goes unmeasured, and a strong one is measured short, as is its grain.
    tilt = patch.field.tilt * rng.uniform(0.82, 1) * (rng.random() < 0.75 + patch.field.tilt**2)
    shortening = ((1 - patch.field.tilt**2) / (1 - tilt**2)) ** 0.25
    grain_y, grain_x = np.array(patch.field.grain) * errors[2:] * shortening
    tilt += rng.normal(0, 0.1) * scanned
    level, weight = patch.truth.mean(), np.broadcast_to(patch.weight, patch.truth.shape)
    return (
        single(patch.image - level)[None],
        single(sigma_map)[None],
        conditioning(log_sigma, linear, grain_y, grain_x, tilt, photons)[:, None, None],
        single(patch.truth - level)[None],
        single(weight / weight.mean())[None],
        np.array(linear),
        np.array(contrast_weight, np.float32),
    )


def _cropped(rng: Generator, image: Array, side: int) -> Array:
    top, left = rng.integers(len(image) - side + 1, size=2)
    return image[top : top + side, left : left + side][
        :: rng.choice([-1, 1]), :: rng.choice([-1, 1])
    ]


def _turned(
    rng: Generator, field: SpeckleField, side: int, shift: int, transpose: float
) -> SpeckleField:
    """A part of the field, mirrored and perhaps transposed."""
    sign_y, sign_x = rng.choice([-1, 1], 2)
    start = rng.integers(len(field.values), size=2) + shift
    values = np.roll(field.values[::sign_y, ::sign_x], start, (0, 1))
    values, grain = values[:side, :side], field.grain
    if rng.random() < transpose:
        values, grain = values.T, (grain[1], grain[0])
    return SpeckleField(values, field.looks, grain, field.tilt * sign_y * sign_x)


def _log_intensity(rng: Generator, scene: Array) -> Array:
    """Mostly a photograph's range of brightness, and sometimes a radar's."""
    power = rng.uniform(0.85, 1.2) if rng.random() < 0.72 else log_uniform(rng, 0.6, 2.6)
    return power * np.log(scene + log_uniform(rng, 0.01, 0.12))


def _contrast(rng: Generator) -> float:
    """The range of a compressed scene, in noise deviations."""
    usual = rng.random() < 0.95
    return float(rng.lognormal(np.log(8.5), 0.42)) if usual else log_uniform(rng, 15, 60)


def _relative_sigma(rng: Generator, side: int) -> Array:
    """Even, or drifting as with depth, or lowered in places as where frames were fused."""
    kind = rng.random()
    if kind < 0.78:
        return np.ones((side, side), np.float32)
    if kind < 0.88:
        return np.exp(0.2 * scenes.cloud(rng, side, side))
    unmatched = np.clip(rng.uniform(1, 3) * scenes.cloud(rng, rng.uniform(10, 50), side) - 1, 0, 1)
    least = rng.uniform(0.45, 0.85)
    return least + (1 - least) * unmatched
