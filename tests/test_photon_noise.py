"""Photon noise is told from detail and measured, in one frame or between frames."""

import dask.array as da
import numpy as np
import pytest
from micrographs import GAIN, camera, cells, puncta, truth_of
from scipy import ndimage

from napari_despeckle import estimate_noise
from napari_despeckle.noise.simulate import speckle

SPARSE, DENSE = 3 + 30 * cells(128), 20 + 100 * puncta(128)


def said(image, **arguments):
    return " ".join(estimate_noise(image, **arguments).notes)


@pytest.mark.parametrize(("blur", "grain"), [(0, (1, 1)), (0.6, (2, 2)), ((0, 0.6), (1, 2))])
def test_one_frame_gives_gain_and_grain(blur, grain):
    noise = estimate_noise(camera(3 + 30 * cells(), blur=blur), modality="fluorescence")
    assert noise.photons.gain == pytest.approx(GAIN, rel=0.25)
    assert noise.grain == pytest.approx(grain, rel=0.15)


def demosaiced(photons, blotches, seed=0):
    """A colour camera's frame, and the true area of its grain."""
    radius = np.hypot(*np.ix_(*map(np.fft.fftfreq, photons.shape)))
    power = np.exp(-((radius / 0.28) ** 4)) * (1 + blotches * np.exp(-((radius / 0.11) ** 2)))
    power += 0.1 * np.exp(-((radius / 0.4) ** 2))
    power /= power.mean()
    white = camera(photons, seed, read=8) - truth_of(photons)
    return truth_of(photons) + np.fft.ifft2(np.fft.fft2(white) * power**0.5).real, power[0, 0]


@pytest.mark.parametrize("border", [None, 0, np.nan])
@pytest.mark.parametrize("blotches", [0, 3])
def test_a_grain_s_area_is_the_power_at_zero_frequency(blotches, border):
    fibres = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 9, (384, 384)), (1.5, 9))
    image, area = demosaiced(20 + 12 * np.exp(fibres.clip(-2, 2)) * cells(384), blotches)
    if border is not None:
        image[:, :70] = border
    noise = estimate_noise(image, modality="fluorescence")
    assert np.prod(noise.grain) == pytest.approx(area, rel=0.2)
    variance = np.mean(noise.photons.deviation(np.float32(truth_of(20))) ** 2)
    assert variance == pytest.approx(GAIN**2 * 20 + 8**2, rel=0.15)


def test_a_texture_that_is_everywhere_is_not_taken_for_blotches():
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 20, (384, 384)), 2.2)
    image, area = demosaiced(40 + texture, 0)
    assert np.prod(estimate_noise(image, modality="fluorescence").grain) < 1.4 * area


def test_a_few_bright_cells_show_the_law_of_photons():
    counts = np.random.default_rng(0).poisson(3 + 20 * (cells(256) > 0.85))
    assert estimate_noise(8 * counts + 4).photon_noise


@pytest.mark.parametrize("density", [0.01, 0.05, 0.3])
def test_dense_puncta_are_detail_or_a_note_names_the_modality(density):
    noise = estimate_noise(camera(20 + 100 * puncta(density=density)))
    assert noise.photon_noise or "modality" in " ".join(noise.notes)
    assert noise.photon_noise or density > 0.01


@pytest.mark.parametrize(("blur", "jitter", "grain"), [(0, 0, 1), (0, 0.5, 1), (0.6, 0, 2)])
def test_a_series_tells_dense_detail_from_noise(blur, jitter, grain):
    shifts = np.random.default_rng(0).normal(0, jitter, (8, 2))
    scenes = np.stack([ndimage.shift(DENSE, shift, mode="grid-wrap").clip(0) for shift in shifts])
    noise = estimate_noise(camera(scenes, blur=blur))
    assert noise.photons.gain == pytest.approx(GAIN, rel=0.25)
    assert noise.grain == pytest.approx((grain, grain), rel=0.15)


def test_cells_that_fire_and_bleach_are_not_noise():
    rng = np.random.default_rng(0)
    firing = ndimage.gaussian_filter(rng.normal(size=(8, 128, 128)), (0, 4, 4)) > 0.1
    scenes = SPARSE * (1 + 0.7 * firing) * 0.97 ** np.arange(8)[:, None, None]
    assert estimate_noise(camera(scenes)).photons.gain == pytest.approx(GAIN, rel=0.25)


def test_frames_that_share_their_noise_are_measured_one_by_one():
    frames = camera(np.stack([SPARSE] * 12))
    assert estimate_noise(frames.repeat(2, axis=0)).photons.gain == pytest.approx(GAIN, rel=0.15)
    running = ndimage.uniform_filter1d(frames, 3, axis=0)[1:-1]
    assert estimate_noise(running).photons.gain == pytest.approx(GAIN / 3, rel=0.15)


@pytest.mark.parametrize("grain", [1, 2])
def test_fine_speckle_that_stands_still_is_speckle(grain):
    still = 5 * (SPARSE + 20) * speckle(SPARSE.shape, 1, grain)
    assert not estimate_noise(camera(np.stack([still] * 6))).photon_noise


@pytest.mark.parametrize(("looks", "grain"), [(1, 1.2), (2, 1.2), (3, 1.15), (1, 1.9)])
def test_even_speckle_with_a_fine_grain_is_speckle(looks, grain):
    for seed in range(3):
        assert not estimate_noise(speckle((256, 256), looks, grain, seed)).photon_noise


def test_a_lazy_series_is_hardly_read():
    read = set()

    def frame(block_id=None):
        read.add(block_id[0])
        return camera(DENSE, block_id[0])[None]

    chunks = ((1,) * 2000, (128,), (128,))
    series = da.map_blocks(frame, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))
    assert estimate_noise(series).photons.gain == pytest.approx(GAIN, rel=0.25)
    assert len(read) < 100


@pytest.mark.parametrize("count", [2, 3])
def test_a_note_names_interleaved_channels(count):
    frames = [3 + 25 * (1 + time % count) * cells(128, time % count) for time in range(12)]
    assert f"{count} channels" in said(camera(np.stack(frames)))


def test_a_note_names_channels_whose_gains_together_mimic_speckle():
    first, second = 20 * (camera(SPARSE) - 95), 4 * (camera(2 + 60 * cells(128, 5)) - 75)
    assert "2 channels" in said(np.stack([first, second] * 4))


@pytest.mark.parametrize("deviation", [2.5, 6])
def test_a_note_names_a_column_pattern(deviation):
    assert "column" in said(camera(SPARSE) + np.random.default_rng(1).normal(0, deviation, 128))


def test_a_note_names_the_offset_of_a_bidirectional_scan():
    scene = SPARSE.copy()
    scene[1::2] = np.roll(scene[1::2], 1, axis=1)
    assert "bidirectional" in said(camera(scene))


def test_a_note_questions_a_gain_that_is_far_off():
    assert "suggests" in said(camera(SPARSE), gain=10 * GAIN)


def test_a_plain_micrograph_has_no_note():
    assert said(camera(SPARSE)) == said(camera(np.stack([SPARSE] * 6)), gain=GAIN) == ""


def test_a_micrograph_whose_offset_was_subtracted_has_photon_noise():
    assert estimate_noise(camera(30 * cells()) - 100).photons.gain == pytest.approx(GAIN, rel=0.25)
