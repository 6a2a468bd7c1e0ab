"""Inputs that break despecklers, for every method."""

from functools import partial

import numpy as np
import pytest
from scenes import GIVEN, blocks, compressed, difference, noisy, photographs, psnr
from scipy import ndimage

from napari_despeckle import METHODS, DespeckleError, despeckle
from napari_despeckle.noise.simulate import bmode_phantom


@pytest.fixture(params=METHODS)
def run(request):
    return partial(despeckle, method=request.param)


@pytest.mark.parametrize(
    ("looks", "grain", "gain"), [(1, 1, 11), (4, 1, 9), (4, 3, 7), (100, 1, 3)]
)
def test_removes_speckle_with_no_parameters(run, looks, grain, gain):
    clean = blocks((128, 128))
    image = noisy(clean, looks, grain)
    result = run(image)
    assert psnr(clean, result.image) > psnr(clean, image) + gain
    assert result.image.dtype == result.residual.dtype == result.lambda_map.dtype == np.float32
    np.testing.assert_allclose(result.residual, image / result.image, rtol=1e-4)
    assert result.image.mean() == pytest.approx(image.mean(), rel=1e-3)


@pytest.mark.parametrize("looks", [1, 4])
def test_keeps_the_mean_of_each_flat_region(run, looks):
    clean = np.repeat([[40.0, 160.0]], 160, axis=0).repeat(160, axis=1)
    image = noisy(clean, looks)
    result = run(image).image
    for region in (np.s_[:, :130], np.s_[:, 190:]):
        assert result[region].mean() == pytest.approx(image[region].mean(), rel=0.03)


def test_keeps_the_grey_level_of_a_compressed_scan(run):
    scan, truth = compressed(blocks((128, 128)))
    result = run(scan)
    assert result.noise.domain == "log"
    assert result.image.mean() == pytest.approx(scan.mean(), abs=0.2)
    assert result.residual.mean() == pytest.approx(1, abs=0.02)
    assert psnr(truth, result.image) > psnr(truth, scan) + 4


def test_more_strength_is_smoother(run):
    image = noisy(photographs()[0][:128, :128])
    roughness = [abs(np.diff(run(image, strength=s).image)).mean() for s in (0, 0.4, 1, 2.5)]
    assert roughness[0] == pytest.approx(abs(np.diff(image)).mean())
    assert all(np.diff(roughness) < 0)


def test_holes_and_wedges_come_back_without_a_rim(run):
    image = noisy(np.full((128, 128), 100.0))
    rows, columns = np.indices(image.shape)
    wedge = rows + columns < 50
    image[wedge] = 0
    image[60:75, 60:75], image[100, 30], image[90::9, 90::9] = np.nan, np.inf, 0
    result = run(image)
    left_out = wedge | ~np.isfinite(image)
    np.testing.assert_array_equal(result.image[left_out], image[left_out])
    np.testing.assert_array_equal(np.isnan(result.residual), ~np.isfinite(image))
    assert (result.residual[wedge] == 1).all()
    assert np.isfinite(result.lambda_map).all()
    assert np.isfinite(result.image[~left_out]).all()
    rim = ndimage.binary_dilation(left_out, iterations=2) & ~left_out
    assert result.image[rim].mean() == pytest.approx(100, rel=0.07)
    assert np.median(result.image[90::9, 90::9]) > 50


def test_pixels_left_out_affect_nothing(run):
    image, mask = noisy(), np.ones((96, 96), bool)
    mask[20:50, 30:70] = False
    first, second = (run(np.where(mask, image, fill), mask=mask) for fill in (0, 1e9))
    np.testing.assert_array_equal(first.image[mask], second.image[mask])
    assert (second.image[~mask] == np.float32(1e9)).all()
    by_value = run(np.where(mask, image, -9999), nodata=-9999)
    np.testing.assert_array_equal(by_value.image[mask], first.image[mask])


@pytest.mark.parametrize("value", [0, 0.03, 1e8])
@pytest.mark.parametrize("given", [{}, GIVEN])
def test_a_constant_comes_back_unchanged(run, value, given):
    result = run(np.full((40, 40), value), **given)
    assert (result.image == np.float32(value)).all()
    assert (result.residual == 1).all()


def test_a_saturated_patch_stays(run):
    image = np.minimum(noisy(blocks() / 3, looks=16), 255)
    image[10:40, 55:85] = 255
    assert (run(image).image[10:40, 55:85] == 255).all()


def test_the_dtype_and_layout_do_not_matter(run):
    image = np.clip(noisy(blocks((64, 64)) / 3), 0, 255).astype(np.uint8)
    frozen = image.astype(np.float32)
    frozen.flags.writeable = False
    expected = run(image).image
    forms = [image.astype(kind) for kind in ("u2", "i4", ">u2", ">f4", "f2", "f8")]
    for form in (*forms, frozen, np.asfortranarray(image)):
        before = form.copy()
        np.testing.assert_array_equal(run(form).image, expected)
        np.testing.assert_array_equal(form, before)


@pytest.mark.parametrize("factor", [1e-6, 1e4])
def test_the_result_scales_with_the_input(run, factor):
    image = noisy()
    plain, scaled = run(image), run(image * factor)
    assert difference(scaled.image, plain.image.astype(float) * factor) < 1e-3
    assert difference(scaled.residual, plain.residual) < 1e-3


def test_every_domain_gives_the_same_estimate(run):
    image = noisy()
    expected = run(image, domain="intensity").image
    phase = np.exp(1j * np.random.default_rng(1).uniform(0, 7, image.shape))
    assert difference(run(np.sqrt(image), domain="amplitude").image ** 2, expected) < 1e-3
    assert difference(10 ** (run(10 * np.log10(image), domain="db").image / 10), expected) < 1e-3
    assert difference(run(np.sqrt(image) * phase).image ** 2, expected) < 1e-3


def test_a_few_negatives_are_dark_data(run):
    image = noisy(looks=1) - 3
    result = run(image, domain="intensity").image
    assert (result > 0).all()
    assert result.mean() == pytest.approx(image.mean(), rel=0.01)


@pytest.mark.parametrize("shape", [(97, 131), (7, 7), (5, 200), (1, 64, 64)])
def test_odd_shapes(run, shape):
    image = noisy(np.full(shape, 50.0))
    result = run(image, looks=4)
    assert result.image.shape == result.residual.shape == result.lambda_map.shape == shape
    assert result.image.std() < 0.7 * image.std()


def test_channels_never_mix(run):
    channels = np.stack([noisy(blocks() / 100, seed=1), noisy(blocks().T * 10, seed=2)])
    together = run(channels)
    for channel, found in zip(channels, together.image, strict=True):
        np.testing.assert_array_equal(found, run(channel, noise=together.noise).image)


def test_colour_is_kept_and_never_taken_for_depth(run):
    grey, _ = compressed(blocks())
    expected = run(grey).image
    alpha = np.indices(grey.shape)[0].astype(np.uint8)
    result = run(np.dstack([grey, grey, grey, alpha]))
    assert (result.image.dtype, result.residual.shape) == (np.uint8, grey.shape)
    np.testing.assert_array_equal(result.image, np.dstack([np.rint(expected)] * 3 + [alpha]))


def test_a_screenshot_keeps_its_text_and_surround(run, screenshot):
    image, text, surround = screenshot
    result = run(image)
    tissue = bmode_phantom()[0] > 0
    assert np.corrcoef(result.image[text], image[text])[0, 1] > 0.98
    assert result.image[surround].max() <= 8
    assert (
        abs(np.diff(result.image))[tissue[:, 1:]].mean()
        < 0.4 * abs(np.diff(image * 1.0))[tissue[:, 1:]].mean()
    )


def test_progress_rises_to_one_and_can_cancel(run):
    seen = []
    run(noisy(), progress=seen.append)
    assert seen == sorted(seen)
    assert seen[0] >= 0
    assert seen[-1] == 1
    assert any(0 < fraction < 1 for fraction in seen)

    def cancel(fraction):
        if fraction > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(np.stack([noisy()] * 3), progress=cancel)


def test_the_recipe_repeats_the_run_on_any_number_of_threads(run):
    result = run(noisy(), strength=1.3, workers=2)
    again = despeckle(noisy(), workers=1, **result.recipe.arguments)
    np.testing.assert_array_equal(again.image, result.image)


def test_tiles_leave_no_seam(run):
    clean = np.maximum(photographs()[0], 20).repeat(2, axis=0).repeat(2, axis=1)
    image = noisy(clean)
    whole, tiled = run(image).image, run(image, tile=128).image
    assert psnr(clean, tiled) == pytest.approx(psnr(clean, whole), abs=0.1)
    near = (np.arange(512) + 2) % 128 < 4
    border = np.logical_or.outer(near, near)
    assert psnr(clean[border], tiled[border]) > psnr(clean[border], whole[border]) - 0.2


def test_volumes(run):
    clean = 60 + 120.0 * (np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0) < 13)
    image = noisy(clean)
    solid, sliced = run(image, axes=(0, 1, 2), **GIVEN), run(image, **GIVEN)
    if not METHODS[run.keywords["method"]].volumetric:
        np.testing.assert_array_equal(solid.image, sliced.image)
        assert "slice by slice" in solid.notes[0]
        return
    assert psnr(clean, solid.image) > psnr(clean, sliced.image)
    # Slices far apart have less say in each other.
    apart = run(image, axes=(0, 1, 2), spacing=(8, 1, 1), **GIVEN).image
    assert abs(np.diff(apart, axis=0)).mean() > 1.1 * abs(np.diff(solid.image, axis=0)).mean()


def test_a_misspelt_parameter_is_named(run):
    with pytest.raises(DespeckleError, match=r"'strenght'.*'strength'"):
        run(noisy(), strenght=2)


def test_no_method_is_another_under_a_new_name():
    results = [despeckle(noisy(), name, **GIVEN).image for name in METHODS]
    assert len(results) == 23
    assert min(difference(a, b) for i, a in enumerate(results) for b in results[:i]) > 0.01
