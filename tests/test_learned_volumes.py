"""The learned method uses a volume's depth."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import psnr

from napari_despeckle import NoiseModel, despeckle
from napari_despeckle.noise.simulate import speckle

SPACE = (0, 1, 2)


def scanned(clean, grain=(1.0, 1.0, 1.0)):
    """Under speckle with a deviation of 16 grey levels, and the model of that."""
    model = NoiseModel("log", 2, grain, contrast=30)
    model = replace(model, log_scale=16 / model.log_deviation)
    noise = model.log_scale * np.log(speckle(clean.shape, 2, grain))
    return clean + noise - noise.mean(), model


def solids(shape=(32, 32, 48)):
    z, y, x = np.indices(shape)
    ball = np.sqrt((z - shape[0] / 2) ** 2 + (y - 15) ** 2 + (x - 14) ** 2) < 9
    return 110 + 30.0 * ball - 30 * (np.hypot(y - 8 - 0.4 * z, x - 34) < 3)


def both_ways(volume, model, **options):
    solid = despeckle(volume, "learned", noise=model, axes=SPACE, **options)
    return solid.image, despeckle(volume, "learned", noise=model.of_slices()).image


@pytest.mark.parametrize("grain", [(1.0, 1.0, 1.0), (3.0, 1.5, 2.5)])
def test_depth_lowers_the_error_and_leaves_no_streaks(grain):
    clean = solids()
    solid, sliced = both_ways(*scanned(clean, grain))
    assert psnr(clean, solid) > psnr(clean, sliced) + 1

    def streakiness(result):
        """How much more even tissue varies from slice to slice than within one."""
        even = result[:, 26:, :24]
        return abs(np.diff(even, axis=0)).mean() / abs(np.diff(even, axis=2)).mean()

    assert streakiness(solid) < 2 < streakiness(sliced)


@pytest.mark.parametrize(("slices", "spacing"), [(5, 1), (14, 3), (14, 20)])
def test_a_thin_or_coarse_stack_loses_nothing(slices, spacing):
    clean = solids((slices * spacing, 32, 48))[spacing // 2 :: spacing]
    solid, sliced = both_ways(*scanned(clean), spacing=(spacing, 1, 1))
    assert psnr(clean, solid) > psnr(clean, sliced) - 0.05


def test_what_lies_in_one_slice_stays_in_it():
    clean = np.full((13, 32, 32), 110.0)
    clean[6, 8:24, 8:24] += 32
    volume, model = scanned(clean)
    result = despeckle(volume, "learned", noise=model, axes=SPACE).image
    heights = (result[:, 10:22, 10:22].mean((1, 2)) - 110) / 32
    assert heights[6] > 0.8
    assert abs(np.delete(heights, 6)).max() < 0.15


def test_the_order_of_the_axes_does_not_matter():
    volume, model = scanned(solids((16, 32, 48)), (1.0, 2.0, 2.0))
    first = despeckle(volume, "learned", noise=model, axes=SPACE, spacing=(3, 1, 1)).image
    turned = replace(model, grain=(2.0, 2.0, 1.0))
    last = despeckle(
        np.moveaxis(volume, 0, 2), "learned", noise=turned, axes=SPACE, spacing=(1, 1, 3)
    )
    assert (np.moveaxis(last.image, 2, 0) - first).std() < 0.8


def test_a_linear_volume_keeps_its_level_beside_a_hole():
    volume = 80 * speckle((16, 32, 32), 1, 1)
    volume[4:12, 8:24, :12] = np.nan
    given = {"domain": "intensity", "looks": 1, "grain": 1, "keep_mean": False}
    result = despeckle(volume, "learned", axes=SPACE, **given).image
    np.testing.assert_array_equal(np.isnan(result), np.isnan(volume))
    assert np.nanmean(result) == pytest.approx(np.nanmean(volume), rel=0.03)
    assert result[4:12, 8:24, 12].mean() == pytest.approx(80, rel=0.1)


def test_tiles_agree_along_the_depth():
    volume, model = scanned(solids((128, 16, 16)) + 30 * (np.arange(128) % 40 < 20)[:, None, None])
    whole, tiled = (
        despeckle(volume, "learned", noise=model, axes=SPACE, tile=t).image for t in (None, 64)
    )
    assert abs(tiled - whole).max() < 1
