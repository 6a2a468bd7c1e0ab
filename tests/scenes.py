"""Small scenes with known truth."""

from functools import cache

import numpy as np
from skimage import data

from napari_despeckle.noise.simulate import speckle

GIVEN = {"domain": "intensity", "looks": 4, "grain": 1}


def blocks(shape=(96, 96)):
    rows, columns = np.indices(shape)
    clean = np.where(columns < shape[1] // 2, 60.0, 150.0)
    clean[np.hypot(rows - shape[0] / 2, columns - shape[1] / 4) < min(shape) / 6] = 200
    return clean


def noisy(clean=None, looks=4, grain=1, seed=0):
    clean = blocks() if clean is None else clean
    return (clean * speckle(clean.shape, looks, grain, seed)).astype(np.float32)


def compressed(clean, looks=2, grain=(2, 4), seed=0):
    """As a scanner shows it, and the truth on the same grey scale."""
    truth, noise = 50 + 0.65 * clean, np.log(speckle(clean.shape, looks, grain, seed))
    return np.clip(np.rint(truth + 22 * (noise - noise.mean())), 0, 255).astype(np.uint8), truth


@cache
def photographs():
    crops = (
        data.camera()[40:296, 130:386],
        data.coins()[:256, :256],
        data.moon()[:256, :256],
        data.astronaut()[:256, 100:356, 1],
        data.coffee()[50:306, 170:426, 0],
    )
    return [np.maximum(crop, 5).astype(float) for crop in crops]


def psnr(clean, estimate):
    return 10 * np.log10(255**2 / np.mean((clean - estimate) ** 2))


def difference(first, second):
    """Root mean square, relative to the second's."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    return np.sqrt(np.mean((first - second) ** 2) / np.mean(second**2))


def steps(shape=(144, 192)):
    rows, columns = np.indices(shape)
    return 60.0 + 120 * ((rows // 36 + columns // 48) % 2)


def grey_speckle(shape, grain, seed=0):
    noise = np.log(speckle(shape, 2, grain, seed))
    return (noise - noise.mean()) / noise.std()
