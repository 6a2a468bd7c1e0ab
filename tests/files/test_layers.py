"""The reader and the writer as napari calls them, on its model of a viewer, which needs no Qt."""

import re

import npe2
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
from dicom_files import write_dicom
from PIL import Image
from running import run
from scenes import blocks, compressed, noisy

from napari_despeckle import DespeckleError, Recipe, despeckle
from napari_despeckle.io.layer_writer import write_image

PLUGIN = "napari-despeckle"
SCAN = compressed(blocks((48, 64)))[0]
RESULT = despeckle(np.stack([SCAN, SCAN[::-1]]), "lee")
TIED = [
    (33550, "d", 3, (10.0, 20.0, 0.0)),
    (33922, "d", 6, (0.0, 0.0, 0.0, 5e5, 46e5, 0.0)),
    (34735, "H", 12, (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)),
    (42113, "s", 0, "-9999"),
]


def reopened(viewer, layer, path):
    assert layer.save(str(path), plugin=PLUGIN) == [str(path)]
    (found,) = viewer.open(path, plugin=PLUGIN)
    return found


@pytest.mark.parametrize(
    "suffix", [".tif", ".ome.tif", ".zarr", ".mha", ".nrrd", ".nii.gz", ".avi", ".mp4"]
)
def test_a_saved_layer_comes_back_with_its_geometry_and_recipe(viewer, tmp_path, suffix):
    layer = viewer.add_image(
        RESULT.image,
        scale=(40, 0.2, 0.3),
        translate=(80, -5, 7),
        units=("ms", "mm", "µm"),
        axis_labels=("time", "depth λ", "across"),
        metadata={"recipe": RESULT.recipe, "source_dtype": "uint8", "patient": "Hidden"},
    )
    found = reopened(viewer, layer, path := tmp_path / f"a{suffix}")
    for name in ("scale", "translate", "units", "axis_labels"):
        assert tuple(getattr(found, name)) == tuple(getattr(layer, name))
    assert found.metadata["recipe"] == RESULT.recipe == Recipe.load(path)
    np.testing.assert_allclose(found.data, layer.data, atol={".avi": 0.5, ".mp4": 9}.get(suffix, 0))
    assert path.is_dir() or b"Hidden" not in path.read_bytes()


@pytest.mark.parametrize("suffix", [".tif", ".mha", ".nrrd", ".nii"])
def test_every_transform_of_a_layer_is_kept(viewer, tmp_path, suffix):
    affine = np.array([[1, 0, 0, 3], [0, 0, -2, 4], [0, 2, 0, 5], [0, 0, 0, 1.0]])
    placed = {"scale": (2, -3, 4), "translate": (1, 2, 3), "rotate": 30, "shear": (0, 0, 0.2)}
    layer = viewer.add_image(RESULT.image, affine=affine, units=("mm",) * 3, **placed)
    found = reopened(viewer, layer, path := tmp_path / f"a{suffix}")
    world = layer.data_to_world((1, 20, 30))
    assert found.data_to_world((1, 20, 30)) == pytest.approx(world)
    if suffix in (".mha", ".nrrd"):
        point = SimpleITK.ReadImage(str(path)).TransformIndexToPhysicalPoint((30, 20, 1))
        assert point[::-1] == pytest.approx(world)


@pytest.mark.parametrize(
    ("gain", "metadata", "dtype"),
    [(1, {"source_dtype": "uint8"}, "u1"), (0.05, {"source_dtype": "uint16"}, "u2"),
     (1, {}, "u1"), (200, {}, "u2")],
)  # fmt: skip
def test_a_float_result_is_saved_as_png_in_its_sources_type(
    viewer, tmp_path, gain, metadata, dtype
):
    image = RESULT.image[:1] * gain
    image[0, 0, :3] = -2, 258 * gain, np.nan
    layer = viewer.add_image(image, metadata=metadata | {"recipe": RESULT.recipe})
    found = reopened(viewer, layer, tmp_path / "a.png")
    expected = np.rint(np.nan_to_num(image)).clip(0, np.iinfo(dtype).max).astype(dtype)
    with Image.open(tmp_path / "a.png") as saved:
        np.testing.assert_array_equal(saved, expected[0], strict=True)
    assert (found.data.shape, found.metadata["recipe"]) == (image.shape, RESULT.recipe)


@pytest.mark.parametrize(
    ("data", "message"), [(RESULT.residual[0], "these are float32"), (RESULT.image, "one plane")]
)
def test_what_png_cannot_hold_is_refused(tmp_path, data, message):
    with pytest.raises(DespeckleError, match=rf"a\.png: .*{message}"):
        write_image(str(tmp_path / "a.png"), data, {})
    assert not list(tmp_path.iterdir())


def test_an_image_opens_though_its_recipe_is_from_a_later_release(viewer, tmp_path):
    write_image(str(path := tmp_path / "a.tif"), SCAN, {"metadata": {"recipe": RESULT.recipe}})
    path.write_bytes(re.sub(rb'(format_version": )\d', rb"\g<1>9", path.read_bytes()))
    (layer,) = viewer.open(path, plugin=PLUGIN)
    assert "recipe" not in layer.metadata
    assert "Upgrade" in layer.metadata["notes"][0]


def test_a_folder_that_is_no_zarr_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr" / "thesis").mkdir(parents=True)
    with pytest.raises(DespeckleError, match="is a folder"):
        write_image(str(tmp_path / "a.zarr"), SCAN, {})
    assert (tmp_path / "a.zarr" / "thesis").exists()


def test_a_pyramid_is_saved_at_full_resolution_and_opens_as_one(viewer, tmp_path):
    wide = np.tile(SCAN, (1, 40))
    found = reopened(viewer, viewer.add_image([wide, wide[::4, ::4]]), tmp_path / "a.ome.zarr")
    assert [level.shape for level in found.data] == [(48, 2560), (24, 1280)]
    np.testing.assert_array_equal(found.data[0], wide)


def test_a_crop_of_a_geotiff_is_saved_at_its_place_on_the_map(viewer, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noisy(), extratags=TIED)
    (source,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    assert source.metadata["nodata"] == -9999
    kept = {"scale": source.scale, "units": source.units, "metadata": source.metadata}
    crop = viewer.add_image(source.data[10:60, 30:], translate=(200, 300), **kept)
    crop = reopened(viewer, crop, tmp_path / "b.tif")
    reopened(viewer, crop, tmp_path / "c.tif")
    for name in ("b.tif", "c.tif"):
        with tifffile.TiffFile(tmp_path / name) as file:
            assert file.pages.first.tags[33922].value == (-30, -10, 0, 5e5, 46e5, 0)
            assert file.pages.first.nodata == -9999
    with pytest.warns(UserWarning, match="no geo-reference"):
        reopened(
            viewer, viewer.add_image(source.data[5:], translate=(7, 7), **kept), tmp_path / "d.tif"
        )


def test_a_sequence_that_was_rearranged_for_viewing_is_saved_with_its_spacing(viewer, tmp_path):
    vectors = np.array([np.full(3, np.nan), *np.diag([2.0, 3, 4])])
    header = {"space": "LPS", "kinds": ["list", *["domain"] * 3], "space directions": vectors}
    nrrd.write(str(tmp_path / "a.nrrd"), np.ones((2, 9, 8, 7)), header)
    (layer,) = viewer.open(tmp_path / "a.nrrd", plugin=PLUGIN)
    assert (layer.data.shape, tuple(layer.scale)) == ((2, 7, 8, 9), (1, 4, 3, 2))
    layer.save(str(tmp_path / "b.nrrd"), plugin=PLUGIN)
    image = SimpleITK.ReadImage(str(tmp_path / "b.nrrd"))
    assert (image.GetSize()[:3], image.GetSpacing()[:3]) == ((9, 8, 7), (2, 3, 4))


def test_named_channels_open_as_layers_of_those_names(viewer, tmp_path):
    channels = {"Name": ["DAPI", "λ"], "Color": [65535, 16711935]}
    stated = {"axes": "ZCYX", "PhysicalSizeZ": 3, "Channel": channels}
    data = np.stack([RESULT.image, 2 * RESULT.image], 1)
    tifffile.imwrite(tmp_path / "a.tif", data, ome=True, metadata=stated)
    first, second = viewer.open(run(tmp_path / "a.tif"), plugin=PLUGIN)
    assert (first.name, second.name) == ("a_despeckled DAPI", "a_despeckled λ")
    assert (second.axis_labels, second.scale[0]) == (("z", "y", "x"), 3)
    assert list(second.colormap.colors[-1]) == [0, 1, 0, 1]
    assert second.data.mean() == pytest.approx(2 * first.data.mean(), rel=0.01)


def test_bands_behind_the_plane_go_on_a_slider(viewer, tmp_path):
    options = {"photometric": "minisblack", "planarconfig": "contig", "extratags": TIED}
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(RESULT.image, 0, -1), **options)
    (layer,) = viewer.open(tmp_path / "a.tif", plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, RESULT.image)
    assert layer.axis_labels == ("c", "y", "x")


@pytest.mark.parametrize("name", ["I", "IM0001", "A_LONGER_NAME", "1.2.840.113619.7", "US.1.2.34"])
def test_dicom_with_no_suffix_is_offered_to_the_reader(viewer, tmp_path, name):
    (layer,) = viewer.open(write_dicom(tmp_path / name, SCAN), plugin=None)
    np.testing.assert_array_equal(layer.data, SCAN)


@pytest.mark.parametrize("name", ["a.csv", "a.h5", "picture.jpg", "notes.parquet"])
def test_other_suffixes_are_not_claimed(viewer, name):
    readers = npe2.PluginManager.instance().iter_compatible_readers([name])
    assert PLUGIN not in [reader.plugin_name for reader in readers]
