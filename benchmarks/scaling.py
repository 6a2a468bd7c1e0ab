"""Time against size and threads, and peak memory on data larger than it.

usage: python benchmarks/scaling.py
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from measure import GIVEN, best_time, speckled_photograph

from napari_despeckle import despeckle


def size_and_threads():
    small, large = speckled_photograph(1024), speckled_photograph(3240)
    stack = np.stack([speckled_photograph()] * 32)
    for method in ("log_tv", "block_matching"):
        run = partial(despeckle, method=method, **GIVEN)
        first, second = (best_time(partial(run, x, workers=1), 2) / x.size for x in (small, large))
        one, two = (best_time(partial(run, stack, workers=n), 3) for n in (1, 2))
        print(f"{method}: time a pixel on 3240² is {second / first:.2f} of that on 1024²")
        print(f"{method}: two threads are {one / two:.2f} times one, on 32 frames of 512²")


def long_loop():
    loop = da.random.default_rng(0).gamma(4, 25, (20_000, 512, 512), chunks=(1, 512, 512))
    start = time.perf_counter()
    result = despeckle(loop, "log_tv")
    opened = time.perf_counter()
    result.image[12_345].compute()
    frame = time.perf_counter() - opened
    print(f"20,000 lazy frames: open in {opened - start:.2f} s, one frame in {frame:.2f} s")


def zarr_to_zarr():
    with tempfile.TemporaryDirectory() as folder:
        path, tile = Path(folder, "large.zarr"), speckled_photograph(1024)
        source = zarr.create_array(path, shape=(16_384, 16_384), dtype="f4", chunks=tile.shape)
        for row, column in np.ndindex(16, 16):
            source.blocks[row, column] = tile
        command = [Path(sys.executable).with_name("napari-despeckle"), "run", path, "-o", folder]
        peak, start = 0, time.perf_counter()
        with psutil.Popen([*command, "--method", "log_tv"], stdout=subprocess.DEVNULL) as run:
            while run.status() != psutil.STATUS_ZOMBIE:
                peak = max(peak, run.memory_info().rss)
                time.sleep(0.005)
            if run.wait():
                sys.exit("The run failed.")
        print(f"16,384² zarr: {peak / 1e9:.2f} GB at peak, {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    size_and_threads()
    long_loop()
    zarr_to_zarr()
