"""Frames to adapt on, and a stand-in for the fine-tuning, which needs torch."""

import sys
from types import SimpleNamespace

import numpy as np

from napari_despeckle.methods.network import weights
from napari_despeckle.training.adaptation import api

SCENE = np.full((128, 128), 12.0)


def repeats(scene=SCENE, count=3, seed=0):
    return np.random.default_rng(seed).poisson(scene, (count, *scene.shape)).astype(np.float32)


def altered(offset, names=(weights.SPECKLE, weights.PHOTONS)):
    """The shipped networks, with the gates of the finest band opened by `offset` in those named."""
    networks, opening = dict(weights.networks_of(None, None)), np.isin(np.arange(12), [3, 4, 5, 6])
    for name in names:
        kernel, bias = networks[name]["leave"]
        networks[name] = networks[name] | {"leave": (kernel, bias + offset * opening)}
    return networks


def weights_file(path, offset=3.0):
    path.write_bytes(weights.file_content(altered(offset)))
    return path


def without_torch(monkeypatch, offset=3.0):
    """Lets `adapt` run, and find the `altered` networks."""

    def fine_tuned(pairs, steps, rng, workers, progress):
        progress(0.5)
        return altered(offset)

    monkeypatch.setattr(api, "find_spec", lambda name: name)
    module = SimpleNamespace(fine_tuned=fine_tuned)
    monkeypatch.setitem(sys.modules, f"{api.__package__}.fine_tuning", module)
