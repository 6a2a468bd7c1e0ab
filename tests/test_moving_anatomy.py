"""Anatomy that moves while its speckle renews: neighbours help, or at least do no harm."""

from itertools import product

import dask.array as da
import numpy as np
import pytest
from loops import SCANNER, lesion, organs, scanned
from scenes import psnr

from napari_despeckle import despeckle

TIMES = np.arange(-2, 3)[:, None]
SPEEDS, PERSISTENCES = (0.7, 2, 4, 9, 18), (0, 0.6, 0.9)


def with_and_without(frames, method, index=2):
    lazy = da.from_array(frames, (1, -1, -1))
    helped = despeckle(lazy, method, noise=SCANNER, neighbours=2).image[index]
    alone = despeckle(frames[index], method, noise=SCANNER).image
    return helped.compute(scheduler="synchronous"), alone


def gain(loop, method, index=2):
    frames, truths = loop
    helped, alone = with_and_without(frames, method, index)
    return psnr(truths[index], helped) - psnr(truths[index], alone)


def drift(speed, rng):
    angle = rng.uniform(0, 2 * np.pi)
    return TIMES * speed * np.array([np.sin(angle), np.cos(angle)])


def drifts(anatomy, contrasts, method):
    """The errors with and without neighbours, by speed, persistence and contrast."""
    rng, errors = np.random.default_rng(0), []
    for speed, persistence, contrast in product(SPEEDS, PERSISTENCES, contrasts):
        frames, truths = scanned(anatomy, drift(speed, rng), contrast, persistence, rng)
        errors.append([np.mean((x - truths[2]) ** 2) for x in with_and_without(frames, method)])
    return np.transpose(errors).reshape(2, len(SPEEDS), len(PERSISTENCES), len(contrasts))


@pytest.mark.parametrize("method", ["learned", "log_tv"])
def test_a_pan_never_does_harm(method):
    helped, alone = drifts(organs, (0.4, 1), method)
    gains = 10 * np.log10(alone / helped)
    assert gains.min() > -0.1
    assert gains[:, 0].mean() > 1.5


def test_a_drifting_lesion_gains_on_average_at_each_speed_renewal_and_contrast():
    """The error is that of a few hundred pixels, and a decibel of it is chance in one draw."""
    helped, alone = drifts(lesion, (-1, 1, 2), "learned")
    for others in ((1, 2), (0, 2), (0, 1)):
        assert (10 * np.log10(alone.mean(others) / helped.mean(others))).min() > 0.3


@pytest.mark.parametrize("index", [0, 2, 4])
def test_a_drifting_lesion_keeps_its_contrast_to_the_ends_of_the_loop(index):
    rng, kept = np.random.default_rng(1), []
    for _ in range(4):
        frames, truths = scanned(lesion, drift(4, rng), 1, 0, rng)
        inside = truths[index] < 90
        kept.append([125 - x[inside].mean() for x in with_and_without(frames, "learned", index)])
    helped, alone = np.mean(kept, axis=0) / 38
    assert helped > alone - 0.05


@pytest.mark.parametrize("jitter", [2, 5, 10])
def test_a_shaking_probe_is_followed(jitter):
    rng = np.random.default_rng(2)
    loops = (scanned(organs, rng.normal(0, jitter, (5, 2)), 0.7, 0, rng) for _ in range(4))
    assert np.mean([gain(loop, "learned") for loop in loops]) > 0.5


def test_a_lesion_that_jumps_out_of_reach_stands_alone():
    rng, kept = np.random.default_rng(3), []
    places = [(-45, -45), (45, -45), (0, 0), (45, 45), (-45, 45)]
    for _ in range(4):
        frames, truths = scanned(lesion, places, 1, 0, rng)
        kept.append([125 - x[truths[2] < 90].mean() for x in with_and_without(frames, "learned")])
    helped, alone = np.mean(kept, axis=0) / 38
    assert helped > 0.8 * alone
