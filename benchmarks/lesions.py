"""Spots that a method makes out of even speckle, beside the contrast that real lesions keep.

usage: python benchmarks/lesions.py [METHOD...]

A spot is an area that is half as bright again as the tissue, or a third darker, under a blur of
2 px. A lesion is a disc of 40 grains, and 240 px at least, that differs from its tissue by 1.25
deviations of log speckle. The noise is estimated from each image.
"""

import sys

import numpy as np
from scipy import ndimage

from napari_despeckle import NoiseModel, despeckle
from napari_despeckle.noise.simulate import speckle

# Looks and grain.
SPECKLES = [(1, 1), (1, 2), (2, 3.4), (4, 2.5), (1, 5)]
SIDE, SEED = 1000, 11
LESION_PITCH = 96


def false_spots(method, looks, grain):
    """Their number in a million pixels, and the brightest place over the tissue."""
    even = speckle((SIDE, SIDE), looks, grain, SEED)
    result = ndimage.gaussian_filter(despeckle(even, method).image, 2)
    return ndimage.label(abs(np.log(result)) > np.log(1.5))[1], result.max()


def contrast_kept(method, looks, grain, sign):
    tissue = speckle((3 * LESION_PITCH, 4 * LESION_PITCH), looks, grain, SEED)
    distance = np.hypot(*(np.indices(tissue.shape) % LESION_PITCH - LESION_PITCH / 2))
    lesions = np.pi * distance**2 < max(40 * grain**2, 240)
    height = sign * 1.25 * NoiseModel("intensity", looks, (grain, grain)).log_deviation
    plain, marked = (despeckle(tissue * np.exp(h * lesions), method).image for h in (0, height))
    return np.log(marked / plain)[lesions].mean() / height


def main(methods):
    columns = "Looks, grain | Spots in a million pixels | Brightest | Dark lesion | Bright lesion"
    print(f"| | {columns} |\n" + "|---" * 6 + "|")
    for method in methods:
        for looks, grain in SPECKLES:
            count, peak = false_spots(method, looks, grain)
            kept = " | ".join(f"{contrast_kept(method, looks, grain, s):.0%}" for s in (-1, 1))
            print(f"| `{method}` | {looks}, {grain} | {count} | {peak:.2f} | {kept} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["block_matching", "learned"])
