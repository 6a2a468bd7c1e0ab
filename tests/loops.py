"""Loops with known truth."""

import numpy as np
from scenes import photographs
from scipy import ndimage

from napari_despeckle.noise.simulate import speckle

SCENE = photographs()[0][:128, 32:192]


def speckled(scenes, looks=4, grain=1):
    """Each scene under speckle of its own."""
    frames = [scene * speckle(scene.shape, looks, grain, seed) for seed, scene in enumerate(scenes)]
    return np.array(frames, np.float32)


def drifting(scene=SCENE, step=(2.5, -4.25), count=5):
    times = np.arange(count) - count // 2
    return np.array([ndimage.shift(scene, t * np.array(step), None, 1, "mirror") for t in times])
