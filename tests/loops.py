"""Loops with known truth."""

import numpy as np
from scenes import photographs
from scipy import ndimage

from napari_despeckle import NoiseModel
from napari_despeckle.noise.simulate import speckle

SCENE = photographs()[0][:128, 32:192]
SCANNER = NoiseModel("log", 1, (2.5, 4.0), 18.5, contrast=18)


def speckled(scenes, looks=4, grain=1):
    """Each scene under speckle of its own."""
    frames = [scene * speckle(scene.shape, looks, grain, seed) for seed, scene in enumerate(scenes)]
    return np.array(frames, np.float32)


def drifting(scene=SCENE, step=(2.5, -4.25), count=5):
    times = np.arange(count) - count // 2
    return np.array([ndimage.shift(scene, t * np.array(step), None, 1, "mirror") for t in times])


def _soft(inside):
    return np.clip(inside + 0.5, 0, 1)


def lesion(rows, columns):
    """In grey levels about the tissue's, as are the organs. The middle is at 0."""
    return -38 * _soft(8 - np.hypot(rows, columns))


def organs(rows, columns):
    dark, bright = (_soft(18 - np.hypot(rows - y, columns - x)) for y, x in ((-20, -26), (16, 26)))
    return 42 * bright - 50 * dark + 60 * _soft(3 - abs(rows - 42 - 0.05 * columns))


def scanned(anatomy, places, contrast, persistence, rng, carried=True):
    """One look at 60 dB, and its truth. The speckle's field has a correlation of `persistence`
    from frame to frame, and stands still unless it is `carried` with the anatomy."""
    rows, columns = np.indices((128, 128)) - 64
    field, frames, truths = rng.normal(size=(2, 128, 128)), [], []
    for down, across in places:
        field = persistence * field + np.sqrt(1 - persistence**2) * rng.normal(size=field.shape)
        spectrum = ndimage.fourier_gaussian(np.fft.fft2(field[0] + 1j * field[1]), (1, 1.6))
        echo = np.fft.ifft2(ndimage.fourier_shift(spectrum, (carried * down, carried * across)))
        noise = SCANNER.log_scale * np.log(abs(echo) ** 2)
        truths.append(125 + contrast * anatomy(rows - down, columns - across))
        frames.append(truths[-1] + noise - noise.mean())
    return np.float32(frames), np.array(truths)
