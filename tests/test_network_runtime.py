"""The network's weights file, threads and providers."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
from scenes import GIVEN, noisy

from napari_despeckle import DespeckleError, despeckle
from napari_despeckle.methods import network_runtime
from napari_despeckle.numerics import network


@pytest.fixture
def opened(monkeypatch):
    """The options and providers of each session that the test opens."""
    calls, real = [], onnxruntime.InferenceSession

    def record(weights, options, providers):
        calls.append((options, providers))
        return real(weights, options, providers=providers[-1:])

    monkeypatch.setattr(onnxruntime, "InferenceSession", record)
    network._session.cache_clear()
    yield calls
    network._session.cache_clear()


def test_the_weights_are_small():
    assert network_runtime.WEIGHTS.stat().st_size <= 3_000_000


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (None, "cannot be read"),
        (lambda content: b"", "damaged"),
        (lambda content: content[:-1000], "damaged"),
        (lambda content: content[:900_000] + b"spoilt" + content[900_006:], "damaged"),
    ],
)
def test_bad_weights_are_named_and_harm_nothing_else(opened, monkeypatch, tmp_path, spoil, message):
    path = tmp_path / "learned.onnx"
    if spoil:
        path.write_bytes(spoil(network_runtime.WEIGHTS.read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(network_runtime, "WEIGHTS", path)
        with pytest.raises(
            DespeckleError, match=f"learned.onnx.*{message}|{message}.*learned.onnx"
        ):
            despeckle(noisy(), "learned", **GIVEN)
        assert despeckle(noisy(), "lee", **GIVEN).image.std() < noisy().std()
    assert despeckle(noisy(), "learned", **GIVEN).image.std() < noisy().std()


def test_a_missing_runtime_is_named(opened, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(DespeckleError, match="needs onnxruntime"):
        despeckle(noisy(), "learned", **GIVEN)


def test_it_keeps_to_its_workers(opened):
    despeckle(noisy(), "learned", workers=1, **GIVEN)
    despeckle(np.stack([noisy()] * 4), "learned", workers=2, **GIVEN)
    assert [options.intra_op_num_threads for options, _ in opened] == [1]
    despeckle(noisy(), "learned", workers=2, **GIVEN)
    assert [options.intra_op_num_threads for options, _ in opened] == [1, 2]


def test_an_installed_gpu_comes_first_and_no_remote_provider_is_used(opened, monkeypatch):
    names = ["AzureExecutionProvider", "CUDAExecutionProvider", "CPUExecutionProvider"]
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: names)
    despeckle(noisy(), "learned", workers=1, **GIVEN)
    assert [providers for _, providers in opened] == [names[1:]]


def test_several_threads_get_what_one_does(opened):
    images = [noisy(np.full((60 + 9 * seed, 90), 50.0), seed=seed) for seed in range(8)]

    def run(image):
        return despeckle(image, "learned", workers=2, **GIVEN).image

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, images))
    assert len(opened) == 1
    for image, found in zip(images, together, strict=True):
        np.testing.assert_array_equal(found, run(image))
