import csv
import errno
import json
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
import zarr
from dicom_files import region, write_dicom
from distributed import LocalCluster
from PIL import Image
from scenes import blocks, compressed, noisy
from typer.testing import CliRunner

from napari_despeckle import METHODS, Recipe, despeckle
from napari_despeckle.cli import app
from napari_despeckle.io import batch
from napari_despeckle.io.files import read_picture
from napari_despeckle.io.picture import Axis
from napari_despeckle.io.tiff import tiff_metadata

IMAGE, SCAN = noisy(), compressed(blocks())[0]


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", IMAGE)


def cli(*words, status=0):
    done = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


def listing(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def test_an_untidy_folder(tmp_path):
    folder = tmp_path / "my scans"
    (folder / "sub").mkdir(parents=True)
    (folder / "notes.txt").write_text("hello")
    tifffile.imwrite(folder / "rétine [red] 1.TIF", IMAGE)
    (folder / "cut.tif").write_bytes((folder / "rétine [red] 1.TIF").read_bytes()[:9000])
    for name in ("b.png", "b.jpg", "sub/b.bmp"):
        Image.fromarray(SCAN).save(folder / name)
    before = listing(folder)
    output = cli("run", folder, "-o", folder, "--method", "lee", status=1)
    after = listing(folder)
    assert after.items() >= before.items()
    stems = {"rétine [red] 1", "b_png", "b_jpg", "sub/b"}
    assert after.keys() - before.keys() == {f"{stem}_despeckled.tif" for stem in stems}
    assert all(
        part in output for part in ("cut.tif: The file is damaged", "notes.txt", "[red]", "4 done")
    )
    assert "0 done, 4 skipped, 1 failed" in cli(
        "run", folder, "-o", folder, "--method", "lee", status=1
    )
    assert listing(folder) == after


def test_outputs_carry_spacing_and_a_recipe_that_repeats_them(tmp_path):
    write_dicom("s.dcm", SCAN, SequenceOfUltrasoundRegions=[region((0.02, 0.05))])
    options = [
        "--method",
        "log_tv",
        "--adaptive",
        "--max-iterations",
        30,
        "--strength",
        1.5,
        "--grain",
        "2,4",
    ]
    cli("run", "s.dcm", "-o", "out", *options, "--residual", "--lambda-map")
    expected = despeckle(
        SCAN, "log_tv", adaptive=True, max_iterations=30, strength=1.5, grain=(2, 4)
    )
    for name, array in (
        ("despeckled", expected.image),
        ("residual", expected.residual),
        ("lambda", expected.lambda_map),
    ):
        np.testing.assert_array_equal(tifffile.imread(f"out/s_{name}.tif"), array)
    path = tmp_path / "out" / "s_despeckled.tif"
    assert read_picture(path).axes == (Axis("y", 0.2, "mm"), Axis("x", 0.5, "mm"))
    with tifffile.TiffFile(path) as file:
        assert file.pages[0].resolution == pytest.approx((20, 50))
    recipe = Recipe.from_json(tiff_metadata(path)["recipe"])
    np.testing.assert_array_equal(despeckle(SCAN, **recipe.arguments).image, expected.image)
    assert b"Hidden" not in path.read_bytes()


def test_nothing_is_overwritten_unasked(tmp_path):
    cli("run", "a.npy", "-o", "out", "--method", "lee")
    first = listing(tmp_path / "out")
    assert "--overwrite" in cli("run", "a.npy", "-o", "out", "--method", "kuan", status=1)
    np.save("a.npy", IMAGE * 2)
    assert "--overwrite" in cli("run", "a.npy", "-o", "out", "--method", "lee", status=1)
    assert listing(tmp_path / "out") == first
    cli("run", "a.npy", "-o", "out", "--method", "lee", "--overwrite")
    second = listing(tmp_path / "out")
    assert second != first
    assert "one of the inputs" in cli(
        "run", "a.npy", "out/a_despeckled.tif", "-o", "out", "--overwrite", status=1
    )
    assert listing(tmp_path / "out").items() >= second.items()


def test_a_recipe_and_options_that_override_it(tmp_path):
    result = despeckle(IMAGE, "frost", radius=2, mask=np.tri(96, dtype=bool))
    (tmp_path / "r.json").write_text(json.dumps(result.recipe), "utf-16")
    cli("run", "a.npy", "-o", "same", "--recipe", "r.json")
    cli("run", "a.npy", "-o", "wider", "--recipe", "r.json", "--radius", 4)
    np.testing.assert_array_equal(tifffile.imread("same/a_despeckled.tif"), result.image)
    wider = despeckle(IMAGE, **result.recipe.arguments | {"radius": 4})
    np.testing.assert_array_equal(tifffile.imread("wider/a_despeckled.tif"), wider.image)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--method", "leee"], "'lee'"),
        (["--looks", 0], "looks"),
        (["--lam", 3], "'lam'"),
        (["--grain", "x"], "'x'"),
        (["--recipe", "none.json"], "none.json"),
    ],
)
def test_bad_options_stop_before_any_work(tmp_path, words, message):
    assert message in cli("run", "a.npy", "-o", "out", *words, status=2)
    assert not (tmp_path / "out").exists()


def test_a_volume_takes_its_files_spacing():
    volume = noisy(np.ones((12, 40, 40)))
    tifffile.imwrite(
        "v.tif",
        volume,
        imagej=True,
        resolution=(1, 1),
        metadata={"axes": "ZYX", "spacing": 2, "unit": "mm"},
    )
    cli("run", "v.tif", "-o", "out", "--method", "log_tv", "--axes", "0,1,2")
    expected = despeckle(volume, "log_tv", axes=(0, 1, 2), spacing=(2, 1, 1))
    np.testing.assert_array_equal(tifffile.imread("out/v_despeckled.tif"), expected.image)


def test_large_data_go_to_ome_zarr_on_a_cluster_too(tmp_path, monkeypatch):
    monkeypatch.setattr(batch, "LARGE_PIXELS", 10_000)
    image = noisy(blocks((200, 300)))
    zarr.save_array("big.zarr", image)
    words = ["run", "big.zarr", "--method", "log_tv", "--tile", 96, "--residual"]
    cli(*words, "-o", "local")
    assert "1 skipped" in cli(*words, "-o", "local")
    cli(*words, "-o", "local", "--overwrite")
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        cli(*words, "-o", "remote", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks
    expected = despeckle(image, "log_tv", tile=96)
    for folder in ("local", "remote"):
        np.testing.assert_array_equal(
            read_picture(tmp_path / folder / "big_despeckled.ome.zarr").data, expected.image
        )
        np.testing.assert_array_equal(
            read_picture(tmp_path / folder / "big_residual.ome.zarr").data, expected.residual
        )


def test_an_absurd_zarr_is_refused():
    zarr.create_array("huge.zarr", shape=(10**8, 10**8), dtype="f4", chunks=(100, 100))
    assert "40,000,000.00 GB" in cli("run", "huge.zarr", "-o", "out", status=1)


def test_a_full_disk_leaves_no_half_file(tmp_path, monkeypatch):
    def full(path, *_, **__):
        path.write_bytes(b"II*")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tifffile, "imwrite", full)
    assert "No space left" in cli("run", "a.npy", "-o", "out", "--method", "lee", status=1)
    assert not listing(tmp_path / "out")


def test_a_killed_run_leaves_nothing_that_looks_whole(tmp_path):
    np.save("long.npy", np.tile(IMAGE, (60, 3, 3)))
    words = ["run", "long.npy", "-o", "out", "--format", "zarr"]
    with subprocess.Popen(
        [sys.executable, "-c", "from napari_despeckle.cli import main; main()", *words]
    ) as run:
        while not list(tmp_path.glob("out/.partial-*")) and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    assert [path.name[:9] for path in (tmp_path / "out").iterdir()] == [".partial-"]
    cli(*words, "--method", "lee")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["long_despeckled.ome.zarr"]


def test_estimate_compare_and_methods(tmp_path):
    assert json.loads(cli("estimate", "a.npy", "--json"))["looks"] == pytest.approx(4, rel=0.1)
    assert "no such file" in cli("estimate", "a.npy", "b.npy", status=1)
    np.save("clean.npy", blocks())
    assert "PSNR" in cli(
        "compare", "a.npy", "--method", "lee,log_tv", "--reference", "clean.npy", "--csv", "t.csv"
    )
    best, other = csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())
    assert best["name"] == "log_tv"
    assert float(best["psnr"]) > float(other["psnr"])
    assert [line.split()[0] for line in cli("methods").splitlines()] == list(METHODS)
    assert "--alpha1" in cli("methods", "liu_lu")
