"""What each pixel is: tissue, surround, mark or overlay."""

from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scenes import compressed, difference, grey_speckle, noisy, psnr, steps
from scipy import ndimage

from napari_despeckle import DespeckleError, assess, despeckle
from napari_despeckle.noise.simulate import bmode_phantom

# One that takes the field, one that is blended, and one that also settles and works on a root.
KINDS = ["block_matching", "log_tv", "aubert_aujol"]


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


def test_a_banner_lends_no_colour_to_the_tissue():
    picture = np.zeros((320, 192, 3), np.uint8)
    picture[:160] = 40, 70, 120
    picture[280:] = compressed(np.tile(np.linspace(-40, 120, 192), (40, 1)))[0][..., None]
    result = despeckle(picture, "log_tv").image
    assert (np.ptp(result[280:], axis=-1) == 0).all()
    np.testing.assert_array_equal(result[:160], picture[:160])
