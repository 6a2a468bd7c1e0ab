"""What neighbouring frames bring, and what they cost.

usage: python benchmarks/loops.py [METHOD...]
"""

import sys
from functools import partial

import dask.array as da
import numpy as np
from measure import GIVEN, best_time, open_loop, psnr, time_ratio
from scipy import ndimage
from skimage import data
from speed import peak_memory

from napari_despeckle import METHODS, despeckle
from napari_despeckle.noise.simulate import speckle

NEIGHBOURS = 2


def loop(scene, count, looks, drift=(0, 0)):
    """A scene that moves by `drift` pixels a frame, with new speckle in each."""
    times = np.arange(count) - count // 2
    moved = (ndimage.shift(scene, time * np.array(drift), order=1, mode="mirror") for time in times)
    frames = [frame * speckle(scene.shape, looks, seed=seed) for seed, frame in enumerate(moved)]
    return np.array(frames, np.float32)


def frame_of(frames, index, method, **arguments):
    """Computes that frame and no other."""
    lazy = da.from_array(frames, (1, -1, -1), name=False)
    return despeckle(lazy, method, **arguments).image[index].compute(scheduler="synchronous")


def gain(method, drift):
    """In dB, for the middle one of five dates of one look, with no noise model given."""
    gains = []
    for photograph in (data.camera()[40:, 130:], data.coins(), data.astronaut()[:, 100:, 1]):
        scene = np.maximum(photograph[:256, :256], 5).astype(float)
        dates = loop(scene, 5, 1, drift)
        alone, helped = (frame_of(dates, 2, method, neighbours=n) for n in (0, NEIGHBOURS))
        gains.append(psnr(scene, helped) - psnr(scene, alone))
    return np.mean(gains)


def by_method(methods):
    frames = loop(np.maximum(data.camera(), 1).astype(float), 5, 4, (1.3, 2.4))
    print("| Method | Gain when still, dB | Drifting, dB | One frame | Each further | Memory |")
    print("|---|---|---|---|---|---|")
    for method in methods:
        both = [{"neighbours": n, **GIVEN} for n in (NEIGHBOURS, 0)]
        helped, alone = (partial(frame_of, frames, 2, method, **given) for given in both)
        figures = (
            gain(method, (0, 0)),
            gain(method, (1.3, 2.4)),
            time_ratio(helped, alone),
            time_ratio(*(partial(open_loop(frames, method, **given), 2) for given in both)),
            peak_memory(helped) / peak_memory(alone),
        )
        print(f"| `{method}` | {' | '.join(f'{x:.1f}' for x in figures)} |", flush=True)


def by_length():
    def run(count):
        shape = (count, 256, 256)
        frames = da.random.default_rng(0).gamma(4, 25, shape, chunks=(1, -1, -1))
        despeckle(frames, "lee", neighbours=NEIGHBOURS, **GIVEN).image.mean().compute()

    # Both are long enough to fill the cache of recent blocks.
    short, long = (partial(run, count) for count in (100, 400))
    time = best_time(long, 1) / best_time(short, 1)
    memory = peak_memory(long) / peak_memory(short)
    print(f"\nA lazy loop 4 times as long: {time:.1f} times the time, {memory:.1f} the memory")


if __name__ == "__main__":
    by_method(sys.argv[1:] or METHODS)
    by_length()
