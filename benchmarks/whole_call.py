"""A whole call on a 640 x 480 scan, noise estimate included, beside another checkout's.

usage: python benchmarks/whole_call.py [--against SRC_FOLDER] [PICTURE...]

SRC_FOLDER is the src folder of another release. With no picture, the simulated phantom is used.
"""

import argparse
import os
import subprocess
import sys
from functools import partial

import numpy as np
from measure import best_time, open_loop
from PIL import Image

from napari_despeckle import despeckle, estimate_noise
from napari_despeckle.noise.simulate import bmode_phantom
from napari_despeckle.pipeline.api import available_cores

PHANTOM = "phantom"


def load(name):
    if name == PHANTOM:
        return np.pad(bmode_phantom()[0], ((16,), (64,)))
    return np.asarray(Image.open(name))


def time_in(source, name):
    """The default method's, in a process that imports the package from `source`."""
    command = [sys.executable, __file__, "--bare", name]
    environment = os.environ | {"PYTHONPATH": source}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def playing_time(image):
    """A frame of a loop in the preview, where the scan is already open."""
    frames = np.stack([np.roll(image, shift, axis=1) for shift in range(6)])
    frame, turns = open_loop(frames, "learned", available_cores()), iter(range(len(frames)))
    return best_time(lambda: frame(next(turns)))


def report(name, against):
    image = load(name)
    matching, learned = (
        best_time(partial(despeckle, image, method)) for method in ("block_matching", "learned")
    )
    print(f"{name}: block_matching {matching:.3f} s")
    print(f"  of which the estimate {best_time(partial(estimate_noise, image)):.3f} s")
    if against:
        print(f"  {matching / time_in(against, name):.2f} times the other checkout's")
    print(f"  learned {learned / matching:.2f} of it")
    print(f"  learned, playing: {1 / playing_time(image):.1f} frames a second")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("pictures", nargs="*", default=[PHANTOM])
    parser.add_argument("--against")
    parser.add_argument("--bare", action="store_true")
    options = parser.parse_args()
    for picture in options.pictures:
        if options.bare:
            print(best_time(partial(despeckle, load(picture))))
        else:
            report(picture, options.against)
