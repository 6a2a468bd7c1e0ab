from functools import partial

import imagecodecs
import numpy as np
import pytest
from dicom_files import PATIENT, region, write_dicom
from pydicom import examples, uid
from pydicom.pixels import convert_color_space

from napari_despeckle import DespeckleError, estimate_noise
from napari_despeckle.io import layer_data

GREY = np.uint8(np.random.default_rng(0).integers(0, 256, (40, 48)))
COLOUR = np.uint8(np.broadcast_to([200, 60, 30], (3, 40, 48, 3)))


def read(path):
    ((data, options, _),) = layer_data.get_reader(str(path))(str(path))
    assert PATIENT not in repr(options)
    return data, options


@pytest.fixture
def write(tmp_path):
    return partial(write_dicom, tmp_path / "scan.dcm")


@pytest.mark.parametrize(
    "encoded",
    [
        None,
        (
            uid.JPEG2000Lossless,
            partial(imagecodecs.jpeg2k_encode, codecformat="j2k", reversible=True),
        ),
        (uid.JPEGLosslessSV1, partial(imagecodecs.jpeg8_encode, lossless=True)),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
    ids=["plain", "JPEG 2000", "lossless JPEG", "JPEG-LS"],
)
@pytest.mark.parametrize(
    ("pixels", "kind"), [(GREY, "MONOCHROME2"), (COLOUR, "RGB")], ids=["grey", "cine"]
)
def test_lossless_pixels(write, encoded, pixels, kind):
    data, options = read(write(pixels, kind, encoded))
    np.testing.assert_array_equal(data, pixels)
    assert options["rgb"] == (kind == "RGB")


@pytest.mark.parametrize("jpeg", [False, True])
def test_a_ybr_cine_is_converted_once_and_gets_a_time_axis(write, jpeg):
    encoded = (uid.JPEGBaseline8Bit, partial(imagecodecs.jpeg8_encode, level=95)) if jpeg else None
    stored = COLOUR if jpeg else convert_color_space(COLOUR, "RGB", "YBR_FULL")
    data, options = read(write(stored, "YBR_FULL", encoded, FrameTime=40))
    np.testing.assert_allclose(data, COLOUR, atol=3)
    assert (options["axis_labels"][0], options["scale"][0], options["units"][0]) == (
        "time",
        40,
        "ms",
    )


@pytest.mark.parametrize("entry", [257, 1])
def test_a_palette_is_applied(write, entry):
    ramp = np.arange(256, dtype="<u2")
    fields = {}
    for name, table in (("Red", ramp), ("Green", ramp // 2), ("Blue", 255 - ramp)):
        fields[f"{name}PaletteColorLookupTableDescriptor"] = [256, 0, 16]
        fields[f"{name}PaletteColorLookupTableData"] = (table * entry).astype("<u2").tobytes()
    data, _ = read(write(GREY, "PALETTE COLOR", **fields))
    np.testing.assert_array_equal(data, np.dstack([GREY, GREY // 2, 255 - GREY]), strict=True)


def test_monochrome1_is_turned_so_that_echoes_are_bright(write):
    np.testing.assert_array_equal(read(write(GREY, "MONOCHROME1"))[0], 255 - GREY)


@pytest.mark.parametrize(
    ("fields", "scale"),
    [
        ({"SequenceOfUltrasoundRegions": [region((0.02, 0.03))]}, [0.2, 0.3]),
        (
            {
                "SequenceOfUltrasoundRegions": [
                    region((9, 9), 3, 3),
                    region((1, 1), 2),
                    region((0.02, 0.03)),
                ]
            },
            [0.2, 0.3],
        ),
        ({"PixelSpacing": [0.5, 0.25]}, [0.5, 0.25]),
        ({"SequenceOfUltrasoundRegions": [region((0.02, 0.02)), region((0.04, 0.04))]}, None),
        ({}, None),
    ],
)
def test_spacing_is_the_tissues_or_pixels_with_a_note(write, fields, scale):
    _, options = read(write(GREY, **fields))
    assert options["scale"] == pytest.approx(scale or [1, 1])
    assert options["units"] == ["mm" if scale else "pixel"] * 2
    assert ("in pixels" in " ".join(options["metadata"]["notes"])) == (scale is None)


def test_other_modalities_and_files_are_left_to_other_readers(tmp_path):
    assert layer_data.get_reader(str(examples.get_path("ct"))) is None
    (tmp_path / "text.dcm").write_text("not an image")
    assert layer_data.get_reader(str(tmp_path / "text.dcm")) is None


def test_an_absurd_header_is_refused_with_its_figure(write):
    with pytest.raises(DespeckleError, match=r"scan.dcm: The header declares 3,600.0 GB"):
        read(write(GREY, Rows=60_000, Columns=60_000, NumberOfFrames=1000))


@pytest.mark.parametrize("sample", ["lymph_node", "cardiac_cine", "curved_array", "bmode_phantom"])
def test_the_ultrasound_samples_are_found_to_be_compressed_and_grainy(sample):
    noise = estimate_noise(getattr(layer_data, sample)()[-1][0])
    assert noise.domain == "log"
    assert min(noise.grain) > 1.5
