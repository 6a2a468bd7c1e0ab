"""What is added to a speckled patch: texture, fibres, targets, lesions, clusters and clipping."""

from dataclasses import dataclass, replace
from math import cos, hypot, log, prod, sin, sqrt, tanh

import numpy as np
from numpy.random import Generator
from scipy import ndimage, special

from napari_despeckle.noise import statistics
from napari_despeckle.noise.field import MOST_TILT
from napari_despeckle.numerics.arrays import Array
from napari_despeckle.training.noise_fields import SpeckleField
from napari_despeckle.training.scenes import cloud, log_uniform

# White noise under a cubic B-spline has this grain in knots, and this deviation in two dimensions.
_SPLINE_GRAIN, _SPLINE_DEVIATION = 2.09, 0.48


@dataclass(frozen=True)
class Patch:
    """Log intensities, and the noise as an estimator would read it."""

    image: Array
    truth: Array
    deviation: Array
    field: SpeckleField
    weight: Array | float = 1.0
    """How much each pixel's error counts."""

    @property
    def unit(self) -> float:
        """The deviation of the field's speckle."""
        return sqrt(statistics.log_variance(self.field.looks))


def with_texture(rng: Generator, patch: Patch, texture: Array, height: float) -> Patch:
    """The tissue's own texture, no finer than the beam, and about `height` deviations strong."""
    texture = ndimage.gaussian_filter(texture, np.array(patch.field.grain) * rng.uniform(0.3, 0.6))
    texture = (texture - texture.mean()) / texture.std()
    texture *= height * patch.unit * np.exp(0.4 * cloud(rng, 60, len(texture)))
    return replace(patch, image=patch.image + texture, truth=patch.truth + texture)


def _streaks(rng: Generator, across: Array, along: Array) -> Array:
    """Noise of unit deviation, at coordinates that are given in its own grains."""
    places = [(axis - axis.min()) * _SPLINE_GRAIN + 1 for axis in (across, along)]
    knots = rng.standard_normal([int(axis.max()) + 3 for axis in places])
    return ndimage.map_coordinates(knots, places, prefilter=False) / _SPLINE_DEVIATION


def with_fibres(rng: Generator, patch: Patch) -> Patch:
    """Fascicles and septa: beaded lines, about as thin as a grain, that run side by side."""
    side, (grain_y, grain_x) = len(patch.image), patch.field.grain
    angle = rng.normal(0, 0.3) if rng.random() < 0.9 else rng.uniform(-1.5, 1.5)
    rows, columns = np.indices((side, side)) - side / 2
    along = columns * cos(angle) + rows * sin(angle)
    across = rows * cos(angle) - columns * sin(angle) + rng.uniform(0, 3) * cloud(rng, 70, side)
    thickness = max(
        hypot(grain_y * cos(angle), grain_x * sin(angle)) * log_uniform(rng, 0.9, 2.4), 2.2
    )
    length = max(hypot(grain_x * cos(angle), grain_y * sin(angle)), thickness) * log_uniform(
        rng, 3.7, 14
    )
    lines = _streaks(rng, across / thickness, along / length)
    for stretch, shortening, most in ((1, 3, 0.8), (2.5, 1, 0.7)):
        finer = _streaks(rng, across / (thickness * stretch), along * shortening / length)
        lines += rng.uniform(0.2, most) * finer
    lines = np.expm1(rng.uniform(0.05, 0.7) * np.minimum(lines / lines.std(), 2.6))
    lines = (lines - np.median(lines)) / lines.std()
    muscle = np.ones((side, side))
    if rng.random() < 0.4:
        depth = rows + rng.normal(0, 0.15) * columns + rng.uniform(-0.3, 0.3) * side
        muscle = special.expit(rng.choice([-1, 1]) * depth / 2)
    height = log_uniform(rng, 0.7, 1.9)
    lines *= height * muscle * np.exp(0.25 * cloud(rng, 50, side))
    # An interface mirrors the beam, so the brighter it is, the less speckle it has.
    noise = (patch.image - patch.truth) / (1 + rng.uniform(0, 0.35) * np.maximum(lines, 0))
    truth = patch.truth + lines * patch.unit
    # An estimator takes some of the fibres for speckle: stronger, longer and turned their way.
    mistaken = min(rng.uniform(0.1, 0.9) * height**2 * muscle.mean(), 1.2)
    share = mistaken / (1 + mistaken)
    tilt = patch.field.tilt + rng.uniform(0, 1.2) * share * tanh(3 * angle) * cos(angle)
    field = replace(
        patch.field,
        grain=(
            grain_y * (1 + 0.3 * share),
            grain_x * (1 + rng.uniform(0, 1.2) * share * cos(angle)),
        ),
        tilt=float(np.clip(tilt, -MOST_TILT, MOST_TILT)),
    )
    return Patch(truth + noise, truth, patch.deviation * sqrt(1 + mistaken), field)


def _with_echo(patch: Patch, echo: Array) -> Patch:
    """Adds intensity that has no speckle of its own, given as a multiple of the tissue's."""
    image, truth = patch.image, patch.truth
    if float(max(image.max(), truth.max())) > log(np.finfo(np.float32).max):
        image, truth = image.astype(float), truth.astype(float)
    echo = echo * np.exp(truth)
    image, truth = (np.log(np.exp(part) + echo) for part in (image, truth))
    return replace(patch, image=image, truth=truth)


def with_dots(rng: Generator, patch: Patch) -> Patch:
    """Point targets that have the shape of a grain."""
    pixels, echo = np.arange(len(patch.image)), np.zeros(patch.image.shape)
    for row, column in rng.integers(len(pixels), size=(rng.integers(1, 7), 2)):
        profile_y, profile_x = (
            statistics.correlation(size, pixels - centre)
            for size, centre in zip(patch.field.grain, (row, column), strict=True)
        )
        height = rng.uniform(2.5, 6) if patch.unit > 0.7 else rng.uniform(4, 11)
        echo += np.outer(profile_y, profile_x) * np.expm1(height * patch.unit)
    return _with_echo(patch, echo)


def with_wires(rng: Generator, patch: Patch) -> Patch:
    """Strong point targets with the skirts of a beam's side lobes, alone or in close rows."""
    side, grain = len(patch.image), np.array(patch.field.grain)
    rows, columns = np.indices((side, side))
    size, echo = grain * rng.uniform([0.85, 0.85], [1.4, 1.7]), np.zeros((side, side))
    skirt, reach, arc = log_uniform(rng, 1e-3, 0.05), rng.uniform(0.5, 2), rng.normal(0, 0.02)
    for start in rng.uniform(0, side, (rng.integers(1, 4), 2)):
        gap = size * rng.normal([0, 0], [1.2, 1.8])
        height = rng.uniform(3.5, 8) if patch.unit > 0.7 else rng.uniform(6, 14)
        for copy in range(rng.choice([1, 1, 2, 4, 6])):
            row, column = start + copy * gap
            x = (columns - column) / size[1]
            y = (rows - row) / size[0] - arc * x * x
            lobes = np.exp(-np.pi * (x * x + y * y))
            lobes += skirt * np.exp(-abs(x) / reach - 2.5 * np.hypot(y, 0.5) + 1.25)
            echo += lobes * np.expm1(height * patch.unit) * rng.uniform(0.4, 1)
    # The few pixels of a peak are what is measured.
    return replace(_with_echo(patch, echo), weight=1 + 6 * (echo > 0.1 * echo.max()))


def with_chance_clusters(rng: Generator, patch: Patch, weight: float = 0) -> Patch:
    """Speckle as bright or dark over a few grains as it is once in a million pixels or so.

    Drawn at their own rate, these are too rare to teach that they are no lesions. An error at
    their centre counts `weight` times more.
    """
    side, field, image = len(patch.image), patch.field, patch.image
    pixels, weights = np.arange(side), np.ones(image.shape)
    for centre in rng.uniform(0, side, (rng.integers(1, 3), 2)):
        width = log_uniform(rng, 0.35, 1.3)
        widths = [width * max(size, 2.0) for size in field.grain]
        profile_y, profile_x = (
            np.exp(-0.5 * ((pixels - at) / w) ** 2) for at, w in zip(centre, widths, strict=True)
        )
        blob = np.outer(profile_y, profile_x)
        grains = np.prod(np.hypot(1, sqrt(4 * np.pi) * np.divide(widths, field.grain)))
        rarity = log_uniform(rng, 2e-7, 1e-4)
        wanted = statistics.quantile(
            field.looks * grains, 1 - rarity if rng.random() < 0.65 else rarity
        )
        for _ in range(3):
            speckle = np.exp(image - patch.truth + statistics.log_mean(field.looks))
            image = image + 1.5 * blob * log(wanted / np.average(speckle, weights=blob))
        weights += weight * blob
    return replace(patch, image=image, weight=weights)


def with_lesions(rng: Generator, patch: Patch) -> Patch:
    """Ellipses of low contrast, each of which stands out a little more than chance clusters do."""
    side, cell = len(patch.image), prod(patch.field.grain)
    places, lesions = np.add.outer(1j * np.arange(side), np.arange(side)), np.zeros((side, side))
    for row, column in rng.uniform(0.1 * side, 0.9 * side, (rng.integers(1, 3), 2)):
        area = min(max(cell, 3) * log_uniform(rng, 14, 120), side**2 / 5)
        turned = (places - complex(column, row)) * np.exp(1j * rng.uniform(0, np.pi))
        stretch = rng.lognormal(0, 0.18)
        depth = sqrt(area / np.pi) - np.hypot(turned.real / stretch, turned.imag * stretch)
        height = rng.choice([-1, 1]) * rng.uniform(6, 12) * sqrt(cell / area) * patch.unit
        lesions += height * special.expit(depth / log_uniform(rng, 0.2, 1.2))
    return replace(patch, image=patch.image + lesions, truth=patch.truth + lesions)


def clipped(patch: Patch, limit: float, sign: int = 1) -> Patch:
    """With no value below `limit`, or if `sign` is -1, above. The truth stays near their mean."""
    softness = 0.58 * patch.deviation
    truth = limit + sign * softness * np.logaddexp(0, sign * (patch.truth - limit) / softness)
    return replace(patch, image=sign * np.maximum(sign * patch.image, sign * limit), truth=truth)


def with_clipping(rng: Generator, patch: Patch) -> Patch:
    """Much of the patch beyond black, as in a cyst, or beyond white, as on a bone."""
    sign = 1 if rng.random() < 0.7 else -1
    level = np.quantile(sign * patch.truth[::4, ::4], rng.uniform(0.05, 0.7))
    return clipped(patch, sign * (level + rng.uniform(-1, 1) * patch.unit), sign)
