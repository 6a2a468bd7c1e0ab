"""Is it real? The errors and the chance, against what speckle alone does."""

import numpy as np
import pytest
from scenes import compressed
from scipy import signal

from napari_despeckle import DespeckleError, NoiseModel, assess_spot, estimate_noise
from napari_despeckle.noise.simulate import speckle
from napari_despeckle.quality.spots import Footprint, Sample, compare

SIDE, COUNT = 64, 240
LAWS = {"intensity": lambda power: power, "amplitude": np.sqrt, "db": lambda p: 10 * np.log10(p)}


def disc(across, shape=None, centre=None):
    shape = shape or (across, across)
    rows, columns = np.indices(shape) - np.reshape(centre or (np.array(shape) - 1) / 2, (2, 1, 1))
    return np.hypot(rows, columns) <= across / 2


def assert_calibrated(scans, noise, across):
    """The eye picks the brightest or darkest disc. The background lies beside the tissue."""
    shape, box = disc(across), np.ones((SIDE // 2, SIDE // 2), bool)
    own, other = Footprint.of(shape, noise), Footprint.of(box, noise)
    chances, fixed = [], []
    for scan in scans:
        tissue, background = scan[:SIDE], Sample.of(scan[SIDE + 8 : -8, : SIDE // 2], other)

        def spot(top, left, tissue=tissue, background=background):
            values = tissue[top : top + across, left : left + across][shape]
            return compare(Sample.of(values, own), background, tissue.size)

        means = signal.fftconvolve(tissue, shape, "valid")
        places = (np.unravel_index(at, means.shape) for at in (means.argmin(), means.argmax()))
        chances.append(min(spot(*place).chance for place in places))
        fixed.append(spot(9, 9))
    errors = np.sqrt(np.mean([spot.error**2 for spot in fixed]))
    assert errors == pytest.approx(np.std([spot.mean for spot in fixed]), rel=0.15)
    assert np.std([spot.z for spot in fixed]) == pytest.approx(1, abs=0.2)
    # Three deviations of a share of 240.
    assert np.mean(np.less(chances, 0.05)) == pytest.approx(0.05, abs=0.043)
    assert np.mean(np.less(chances, 0.3)) == pytest.approx(0.3, abs=0.09)


def scans_of(looks, grain):
    return speckle((COUNT * (SIDE + 48), SIDE), looks, grain).reshape(COUNT, -1, SIDE)


@pytest.mark.parametrize(
    ("looks", "grain", "laws"),
    [(1, (1, 1), ["intensity", "db"]), (1, (3, 3), LAWS), (2, (2, 5), ["amplitude", "db"])],
)
def test_even_speckle_gives_spots_as_often_as_is_said(looks, grain, laws):
    scans = scans_of(looks, grain)
    for law in laws:
        assert_calibrated(LAWS[law](scans), NoiseModel(law, looks, grain), 14)


def test_so_does_a_b_mode_whose_grain_is_measured():
    scans = compressed(np.full((COUNT * (SIDE + 48), SIDE), 120.0))[0]
    assert_calibrated(scans.reshape(COUNT, -1, SIDE), estimate_noise(scans[:1024]), 18)


def test_so_do_a_few_photons_on_a_cameras_offset():
    rng, shape = np.random.default_rng(0), (COUNT, SIDE + 48, SIDE)
    scans = 100 + 4 * (rng.poisson(3, shape) + rng.normal(0, 1, shape))
    assert_calibrated(scans, estimate_noise(scans[:9]), 6)


@pytest.mark.parametrize("grain", [1, (2, 4), 4])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_disc_36_pixels_across_and_a_deviation_and_a_quarter_deep_is_real(grain, sign):
    lesion, background = disc(36, (256, 256), (170, 170)), np.s_[20:100, 20:100]
    even = compressed(np.full(lesion.shape, 120.0), grain=grain)[0]
    scan = np.clip(np.rint(even + sign * 1.25 * even.std() * lesion), 0, 255).astype(np.uint8)
    spot = assess_spot(scan, lesion, background)
    assert (spot.is_real, np.sign(spot.z)) == (True, sign)
    assert spot.sentence.endswith("fewer than 1 scan in 1000.")
    assert spot.tissue == pytest.approx(256**2, rel=0.01)
    assert "may be chance" in assess_spot(even, lesion, background).sentence


def test_more_tissue_gives_more_chances_and_the_surround_none():
    scan = np.pad(100 * speckle((96, 96), 4), 40)
    scan[60:68, 60:68] *= 1.5
    region, around = np.s_[60:68, 60:68], np.s_[44:130, 44:130]
    spot = assess_spot(scan, region, around)
    assert spot.tissue == pytest.approx(96**2, rel=0.02)
    assert spot.background_mean == pytest.approx(
        (scan[around].sum() - scan[region].sum()) / (86**2 - 64)
    )
    assert assess_spot(scan, region, around, tissue=10**6).chance > 2 * spot.chance


def test_odd_regions_get_an_answer_or_a_reason():
    scan, box = 100 * speckle((64, 64), 4), np.s_[32:, 32:]
    assert not assess_spot(scan, np.s_[3:4, 3:4], box).is_real
    scan[:12, :12], scan[40, 40] = 0, np.nan
    assert assess_spot(scan, np.s_[:12, :12], box).is_real
    for arguments, reason in (
        ((scan, box, box), "background holds no"),
        ((scan, np.zeros((64, 64), bool), box), "region holds no"),
        ((scan, np.ones((9, 9), bool), box), "shape"),
        ((np.stack([scan] * 2), box, box), "one frame"),
    ):
        with pytest.raises(DespeckleError, match=reason):
            assess_spot(*arguments)
