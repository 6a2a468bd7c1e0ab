"""Files of weights for `learned`, and how recipes name them."""

import json
import pickle
from hashlib import sha256
from io import BytesIO

import dask.array as da
import numpy as np
import pytest
from adapting import altered, weights_file
from running import cli
from scenes import GIVEN, noisy

from napari_despeckle import DespeckleError, Recipe, despeckle
from napari_despeckle.methods.network import runtime, weights

IMAGE = noisy()


def run(image=IMAGE, **arguments):
    return despeckle(image, "learned", **GIVEN, **arguments)


@pytest.mark.parametrize("volume", [False, True])
def test_a_file_s_weights_are_the_ones_that_run(tmp_path, volume):
    image = np.stack([noisy(seed=n)[:24, :24] for n in range(6)]) if volume else IMAGE
    axes = {"axes": (0, 1, 2)} if volume else {}
    plain = run(image, **axes).image
    same, rough = (
        run(image, weights=weights_file(tmp_path / f"{n}.npz", n), **axes).image for n in (0, 5)
    )
    np.testing.assert_array_equal(same, plain)
    assert abs(np.diff(rough)).mean() > 1.5 * abs(np.diff(plain)).mean()


@pytest.mark.parametrize("name", [weights.SPECKLE, weights.PHOTONS])
def test_each_kind_of_noise_has_its_own_network(tmp_path, name):
    (path := tmp_path / "w.npz").write_bytes(weights.file_content(altered(5, [name])))
    for kind, given in ((weights.SPECKLE, GIVEN), (weights.PHOTONS, {"gain": 20})):
        plain, other = (despeckle(IMAGE, "learned", weights=w, **given).image for w in (None, path))
        assert np.array_equal(plain, other) == (kind != name)


def test_a_file_with_one_network_serves_all_noise(tmp_path):
    layers = altered(5)[weights.SPECKLE]
    arrays = {
        f"{name}.{part}": np.ascontiguousarray(array, "<f4")
        for name, layer in layers.items()
        for part, array in zip(("kernel", "bias"), layer, strict=True)
    }
    np.savez(tmp_path / "one.npz", **arrays)
    both = dict.fromkeys([weights.SPECKLE, weights.PHOTONS], layers)
    (tmp_path / "both.npz").write_bytes(weights.file_content(both))
    for given in (GIVEN, {"gain": 20}):
        one, two = (
            despeckle(IMAGE, "learned", weights=tmp_path / name, **given).image
            for name in ("one.npz", "both.npz")
        )
        np.testing.assert_allclose(one, two, rtol=5e-3)


def test_an_unchanged_archive_is_taken(tmp_path):
    (tmp_path / "w.npz").write_bytes(archive())
    np.testing.assert_array_equal(run(weights=tmp_path / "w.npz").image, run().image)


def archive(save=np.savez, **changes):
    with np.load(BytesIO(weights.file_content(altered(0)))) as stored:
        save(file := BytesIO(), **(dict(stored) | changes))
    return file.getvalue()


SPOILT = {
    "empty": lambda _: b"",
    "cut": lambda content: content[:-3000],
    "one bit": lambda content: (
        content[:900_000] + bytes([content[900_000] ^ 1]) + content[900_001:]
    ),
    "onnx": lambda _: weights.WEIGHTS.read_bytes(),
    "pickle": lambda _: pickle.dumps(altered(0)),
    "objects": lambda _: archive(**{"photons.leave.bias": np.array([None] * 12)}),
    "integers": lambda _: archive(**{"photons.leave.bias": np.ones(12, "<i2")}),
    "shape": lambda _: archive(**{"photons.leave.bias": np.ones((3, 4), "<f2")}),
    "nan": lambda _: archive(**{"photons.leave.bias": np.full(12, np.nan, "<f2")}),
    "another layer": lambda _: archive(extra=np.ones(3, "<f2")),
}


@pytest.mark.parametrize("spoil", SPOILT.values(), ids=SPOILT)
def test_a_damaged_or_foreign_file_is_refused_by_name(tmp_path, spoil):
    path = weights_file(tmp_path / "Mine.npz")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(
        DespeckleError, match=r"Mine\.npz are damaged, or were not written by adapt"
    ):
        run(weights=path)


def test_what_is_no_file_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "lost.npz", ""):
        with pytest.raises(DespeckleError, match="cannot be read"):
            run(weights=path)
    for value in (3, {"path": None, "sha256": None}, {"path": "a"}):
        with pytest.raises(DespeckleError, match="weights must be the path"):
            run(weights=value)
    with pytest.raises(DespeckleError, match="Unknown lee parameter 'weights'"):
        despeckle(IMAGE, "lee", weights=weights_file(tmp_path / "a.npz"))


def test_a_recipe_names_a_file_and_notes_when_it_has_changed(tmp_path):
    path = weights_file(tmp_path / "My Camera.NPZ")
    first = run(weights=path)
    named = {"path": str(path), "sha256": sha256(path.read_bytes()).hexdigest()}
    recipe = Recipe.from_json(json.loads(json.dumps(first.recipe)))
    assert (recipe["format_version"], recipe.arguments["weights"]) == (4, named)
    again = despeckle(IMAGE, **recipe.arguments)
    np.testing.assert_array_equal(again.image, first.image)
    assert again.notes == first.notes

    weights_file(path, 1.0)
    changed = despeckle(IMAGE, **recipe.arguments)
    assert named["sha256"][:12] in changed.notes[-1]
    assert changed.recipe.arguments["weights"]["sha256"] == sha256(path.read_bytes()).hexdigest()
    np.testing.assert_array_equal(changed.image, run(weights=path).image)

    path.unlink()
    assert Recipe.from_json(recipe) == recipe
    with pytest.raises(DespeckleError, match=r"My Camera\.NPZ cannot be read"):
        despeckle(IMAGE, **recipe.arguments)


def test_a_recipe_names_the_shipped_weights():
    first = run()
    recipe = Recipe.from_json(json.loads(json.dumps(first.recipe)))
    assert recipe == first.recipe
    assert recipe.arguments["weights"]["sha256"] == sha256(weights.WEIGHTS.read_bytes()).hexdigest()
    assert despeckle(IMAGE, **recipe.arguments).notes == first.notes
    assert "weights" not in recipe.to_python()
    assert despeckle(IMAGE, **recipe.arguments | {"method": "lee"}).recipe["format_version"] == 2


@pytest.mark.parametrize("release", weights.RELEASED)
def test_an_earlier_release_s_recipe_gets_the_note_if_its_weights_differ(tmp_path, release):
    stored = {"format_version": 2, "made_by": release, "arguments": {"method": "learned", **GIVEN}}
    (tmp_path / "old.json").write_text(json.dumps(stored))
    np.save(tmp_path / "a.npy", IMAGE)
    said = cli("run", tmp_path / "a.npy", "-o", tmp_path / "out", "--recipe", tmp_path / "old.json")
    differ = weights.RELEASED[release] != weights.WEIGHTS_SHA256
    assert (f"run the recipe with {release}" in said) == differ
    assert Recipe.load(tmp_path / "old.json")["format_version"] == 2
    assert Recipe.load(tmp_path / "out/a_despeckled.tif").arguments["weights"] == weights.shipped()


def test_a_batch_does_not_take_other_weights_output_as_finished(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE)
    path = weights_file(tmp_path / "w.npz")
    words = ["run", tmp_path / "a.npy", "-o", tmp_path / "out", "--method", "learned"]
    assert "1 done" in cli(*words, "--weights", path)
    assert "1 skipped" in cli(*words, "--weights", path)
    weights_file(path, 1.0)
    assert "1 failed" in cli(*words, "--weights", path, status=1)


def test_a_lazy_result_never_mixes_weights(tmp_path):
    path = weights_file(tmp_path / "w.npz")
    result = run(da.from_array(IMAGE), weights=path)
    weights_file(path, 1.0)
    runtime._unet.cache_clear()
    with pytest.raises(DespeckleError, match="replaced during the run"):
        result.image.compute()
