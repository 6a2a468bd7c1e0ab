"""Speckle that is not one pure law."""

from io import BytesIO

import dask.array as da
import numpy as np
import pytest
from PIL import Image, ImageDraw
from scenes import compressed, difference, noisy, photographs, psnr
from scipy import ndimage

from napari_despeckle import METHODS, DespeckleError, NoiseModel, assess, despeckle, estimate_noise
from napari_despeckle.noise.simulate import bmode_phantom, speckle

# One that takes the field, one that is blended, and one that also settles and works on a root.
KINDS = ["block_matching", "log_tv", "aubert_aujol"]


def steps(shape=(144, 192)):
    rows, columns = np.indices(shape)
    return 60.0 + 120 * ((rows // 36 + columns // 48) % 2)


def grey_speckle(shape, grain, seed=0):
    noise = np.log(speckle(shape, 2, grain, seed))
    return (noise - noise.mean()) / noise.std()


def near_and_far():
    clean = 70 + steps((256, 192)) / 3
    near, far = 7 * grey_speckle((128, 192), (1.5, 2.2)), 20 * grey_speckle((128, 192), (2.5, 6), 1)
    return np.float32(clean + np.vstack([near, far])), clean


def loss(clean, alone, together):
    return psnr(clean, alone) - psnr(clean, together)


@pytest.mark.parametrize("method", METHODS)
def test_each_depth_is_as_good_as_alone(method):
    scan, clean = near_and_far()
    whole = despeckle(scan, method, domain="log").image
    for half in (np.s_[:128], np.s_[128:]):
        alone = despeckle(scan[half], method, domain="log").image
        assert loss(clean[half], alone, whole[half]) < 0.7


@pytest.mark.parametrize("method", KINDS)
def test_linear_panes_with_other_looks_and_grain(method):
    clean = steps((144, 144))
    panes = [noisy(clean, 1, 1), noisy(clean, 16, 3, 1)]
    whole = np.hsplit(despeckle(np.hstack(panes), method).image, 2)
    for pane, found in zip(panes, whole, strict=True):
        assert loss(clean, despeckle(pane, method).image, found) < 1


def test_the_field_is_described_stored_and_cropped():
    scan, _ = near_and_far()
    result = despeckle(scan, "lee", domain="log")
    noise = result.noise
    assert "grey levels" in noise.describe()
    assert "mm, wider with depth, stronger with depth" in noise.describe((0.2, 0.2), "mm")
    local = noise.local(scan.shape)
    deviation = local.strength * noise.log_scale * noise.log_deviation
    assert (deviation[:100].mean(), deviation[160:].mean()) == pytest.approx((7, 20), rel=0.2)
    assert (local.across[:100].mean(), local.across[160:].mean()) == pytest.approx(
        (2.2, 6), rel=0.2
    )
    stored = despeckle(scan, "lee", noise=result.recipe["noise_found"])
    np.testing.assert_array_equal(stored.image, result.image)
    part = noise.cropped(np.s_[160:, 32:]).local((96, 160))
    np.testing.assert_allclose(part.strength, local.strength[160:, 32:], rtol=1e-5)
    assert "typical values" in despeckle(scan[:100], "lee", noise=noise).notes[-1]
    with pytest.raises(DespeckleError, match="field is damaged"):
        NoiseModel.from_json(noise.to_json() | {"field": noise.field.to_json() | {"bits": "AAAA"}})


def test_what_is_given_holds_everywhere():
    image = np.hstack([noisy(steps(), 1), noisy(steps(), 16, 3, 1)])
    assert estimate_noise(image, domain="intensity", looks=4, grain=2).field is None
    assert (estimate_noise(image, looks=4).local(image.shape).strength == 1).all()
    np.testing.assert_allclose(estimate_noise(image, grain=2).local(image.shape).down, 2, rtol=0.01)


@pytest.mark.parametrize("method", KINDS)
def test_tiles_and_lazy_input_agree_under_a_field(method):
    scan, clean = near_and_far()
    whole = despeckle(scan, method, domain="log").image
    tiled = despeckle(da.from_array(scan), method, domain="log", tile=96).image
    assert isinstance(tiled, da.Array)
    assert abs(loss(clean, whole, tiled.compute())) < 0.1


def test_a_turned_grain_is_measured():
    field = grey_speckle((400, 400), (2, 7))
    halves = [ndimage.rotate(field, angle, reshape=False)[120:280, 120:280] for angle in (30, -30)]
    noise = estimate_noise(120 + 15 * np.hstack(halves), domain="log")
    tilt = noise.local((160, 320)).tilt
    assert tilt[:, :130].mean() < -0.5 < 0.5 < tilt[:, 190:].mean()
    assert "turning" in noise.describe()


@pytest.mark.parametrize(("looks", "grain"), [(1, 1), (4, 3), (100, 1), (100, 3)])
def test_even_speckle_on_texture_has_no_field(looks, grain):
    for seed, clean in enumerate(photographs()):
        noise = estimate_noise(noisy(clean, looks, grain, seed))
        assert noise.field is None
        assert not noise.floor


def test_a_scene_under_white_speckle_is_not_taken_for_grain():
    stack = np.stack([compressed(photographs()[3][:160, :160], 2, 1, seed)[0] for seed in range(4)])
    assert max(estimate_noise(stack).grain) < 1.3


def test_finer_noise_on_top_goes_with_the_speckle():
    tissue = 110 + 16 * grey_speckle((160, 192), (3, 6))
    both = tissue + np.random.default_rng(1).normal(0, 8, tissue.shape)
    assert despeckle(both, domain="log").image.std() < 1.5 * despeckle(tissue).image.std()


def test_a_noisy_banner_is_not_measured():
    rng = np.random.default_rng(0)
    scan = 110 + 16 * grey_speckle((256, 192), (2, 5))
    scan[:110] = rng.normal(40, 1, (110, 192))
    assert despeckle(np.uint8(scan), "log_tv").image[130:].std() < 4


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(("looks", "offset"), [(1, 100), (8, 1000), (4, -25)])
def test_an_offset_costs_nothing(method, looks, offset):
    clean = steps()
    light = noisy(clean, looks)
    result = despeckle(light + offset, method).image
    assert loss(clean, despeckle(light, method).image, result - offset) < 0.7
    assert result.mean() == pytest.approx(light.mean() + offset, abs=1)


@pytest.mark.parametrize("method", ["block_matching", "log_tv"])
def test_a_subtracted_dark_frame_keeps_its_dark_at_zero(method):
    clean = np.where(np.indices((144, 192))[1] < 120, 0.0, 150.0)
    image = noisy(clean, 2) + np.random.default_rng(1).normal(0, 10, clean.shape)
    result = despeckle(image, method).image
    assert abs(result[:, :100].mean()) < 1
    assert result[:, :100].std() < 3
    assert result[:, 135:].mean() == pytest.approx(150, rel=0.04)
    assert result[:, 135:].std() < 20


@pytest.mark.parametrize("method", KINDS)
def test_the_zeros_of_few_photons_are_data(method):
    clean = steps() / 80
    counts = np.random.default_rng(0).poisson(noisy(clean, 1)).astype(np.uint16)
    counts[:40, :40] = clean[:40, :40] = 0
    result = despeckle(counts, method).image
    assert psnr(clean, result) > psnr(clean, counts) + 10
    assert result.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert (result[:40, :40] == 0).all()


@pytest.mark.parametrize("cell", [(3, 3), (1, 2), (8, 4)])
def test_repeated_pixels_are_filtered_once(cell):
    small = noisy(steps((72, 96)), 1)
    result = despeckle(np.kron(small, np.ones(cell))[:, 1:], "log_tv")
    assert result.noise.repeats == cell
    expected = np.kron(despeckle(small, "log_tv").image, np.ones(cell))[:, 1:]
    assert difference(result.image, expected) < 0.01


@pytest.mark.parametrize("method", KINDS)
def test_clipped_speckle_leaves_no_spots_and_a_solid_area_stays(method):
    clean = np.where(np.indices((192, 192))[0] < 96, 232.0, 120.0)
    scan = np.uint8(np.clip(clean + 34 * grey_speckle(clean.shape, (4, 6)), 0, 255))
    scan[130:170, 20:60] = 255
    result = despeckle(scan, method).image
    assert np.mean(result[8:88] > np.median(result[8:88]) + 15) < 0.01
    assert (result[130:170, 20:60] == 255).all()


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize("ink", [190, 255])
def test_marks_come_back_with_no_halo(method, ink):
    scan = np.uint8(np.clip(90 + 14 * grey_speckle((160, 192), (3, 6)), 0, 255))
    drawing = Image.new("1", scan.shape[::-1])
    ImageDraw.Draw(drawing).rectangle((20, 90, 100, 140), outline=1)
    ImageDraw.Draw(drawing).text((110, 110), "1.06 cm", 1)
    marks = np.array(drawing)
    marks[40, 24:37] = marks[34:47, 30] = marks[40, 42:150:6] = True
    plain, marked = (despeckle(x, method).image for x in (scan, np.where(marks, ink, scan)))
    assert (marked[marks] == ink).all()
    assert abs(np.mean((marked - plain)[ndimage.binary_dilation(marks, iterations=2) & ~marks])) < 2


def test_the_core_of_an_echo_is_not_taken_for_a_mark():
    rows, columns = np.indices((160, 192))
    echo = 130 * np.exp(-(((rows - 80) / 2) ** 2) - ((columns - 90) / 2.5) ** 2)
    scan = np.uint8(np.clip(90 + echo + 14 * grey_speckle(echo.shape, (3, 6)), 0, 255))
    plain = despeckle(scan, nodata=None).image
    np.testing.assert_array_equal(despeckle(scan).image, plain)


def test_jpeg_ringing_does_not_fray_the_sector():
    scan, stored = bmode_phantom()[0], BytesIO()
    Image.fromarray(scan).save(stored, "JPEG", quality=90)
    picture = np.asarray(Image.open(stored))
    outside = ~ndimage.binary_dilation(scan > 0)
    assert np.mean((despeckle(picture, "log_tv").image - picture)[outside] > 10) < 0.002


@pytest.mark.parametrize("depth", [-20, 20])
def test_a_faint_lesion_keeps_its_contrast(depth):
    lesion = np.hypot(*(np.indices((192, 224)) - 100)) < 18
    kept = []
    for seed in range(4):
        tissue = 110 + 16 * grey_speckle(lesion.shape, (3.5, 7), seed)
        plain, marked = (
            despeckle(x, domain="log").image for x in (tissue, tissue + depth * lesion)
        )
        kept.append(np.mean((marked - plain)[lesion]) / depth)
        assert plain.std() < 2.2
    assert np.mean(kept) > 0.7


@pytest.mark.parametrize(
    "show",
    [np.float32, lambda f: 10 * np.log10(f) - 30, lambda f: np.uint8(np.minimum(f / 3, 255))],
)
def test_each_band_of_a_composite_is_as_if_alone(show):
    bands = [
        show(noisy(steps() * gain, looks, 1, looks)) for gain, looks in ((1, 4), (0.5, 2), (1, 9))
    ]
    result = despeckle(np.dstack(bands), "log_tv")
    assert (result.image.dtype, result.residual.shape) == (bands[0].dtype, bands[0].shape)
    for index, band in enumerate(bands):
        alone = despeckle(band, "log_tv").image
        np.testing.assert_allclose(result.image[..., index], alone, atol=0.5)
    assert assess(np.dstack(bands), result).verdict == "good"


def test_a_colour_map_is_filtered_or_refused():
    grey, truth = compressed(steps())
    ramp = np.linspace(0, 1, 256)[:, None]
    rising = np.uint8(255 * np.clip(3 * ramp - [0, 1, 2], 0, 1))
    jet = np.uint8(255 * np.clip(1.5 - abs(4 * ramp - [3, 2, 1]), 0, 1))
    found = despeckle(rising[grey], "log_tv").image.mean(axis=-1)
    assert psnr(truth, found) > psnr(truth, grey) + 5
    with pytest.raises(DespeckleError, match="colour map"):
        despeckle(jet[grey])


def test_the_verdict_heeds_the_speckle_and_not_what_the_run_was_told():
    scan, _ = near_and_far()
    scan = np.uint8(np.clip(scan, 0, 255))
    faint = despeckle(scan, "log_tv", domain="amplitude", looks=1000, grain=1)
    results = (
        faint,
        ndimage.gaussian_filter(scan, 0.6),
        despeckle(scan),
        ndimage.gaussian_filter(scan, 10),
    )
    assert [assess(scan, r).verdict for r in results] == ["under", "under", "good", "over"]


def test_a_smooth_result_is_never_told_to_be_smoother():
    image = noisy(steps(), 16)
    assert assess(image, despeckle(image), noise=estimate_noise(image, looks=4)).verdict == "good"


def test_channels_are_judged_by_their_own_noise():
    pair = np.stack([noisy(steps(), 2), noisy(steps(), 30)])
    result = despeckle(pair, "log_tv", channel_axis=0)
    assert assess(pair, result).verdict == "good"
    assert assess(pair, np.stack([result.image[0], pair[1]]), channel_axis=0).verdict == "under"


def test_a_bad_fit_is_said():
    rows = np.indices((160, 192))[0]
    hum = noisy(100 + 40 * np.sin(rows * 1.3), 16)
    assert "region of even tissue" in " ".join(despeckle(hum, "lee").notes)


def test_a_banner_lends_no_colour_to_the_tissue():
    picture = np.zeros((320, 192, 3), np.uint8)
    picture[:160] = 40, 70, 120
    picture[280:] = compressed(np.tile(np.linspace(-40, 120, 192), (40, 1)))[0][..., None]
    result = despeckle(picture, "log_tv").image
    assert (np.ptp(result[280:], axis=-1) == 0).all()
    np.testing.assert_array_equal(result[:160], picture[:160])


def test_a_black_level_is_found_in_eight_bits_under_grain():
    noise = estimate_noise(np.uint8(np.minimum(noisy(steps() / 3, 2, 2.5), 230) + 16))
    assert (noise.domain, noise.floor.black) == ("intensity", pytest.approx(16, abs=3))


def test_speckle_that_is_left_in_one_part_is_under():
    scan = np.uint8(np.clip(near_and_far()[0], 0, 255))
    result = despeckle(scan).image
    result[170:, :90] = scan[170:, :90]
    assert assess(scan, result).verdict == "under"


def test_a_black_level_does_not_hide_amplitude():
    assert estimate_noise(10 * np.sqrt(noisy(steps(), 1)) + 100).domain == "amplitude"
