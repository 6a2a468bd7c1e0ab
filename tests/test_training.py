"""The training data, and a few steps of training if torch is there."""

from dataclasses import replace

import numpy as np
import onnxruntime
import pytest

from napari_despeckle.noise import statistics
from napari_despeckle.training import noise_fields
from napari_despeckle.training.batches import Banks


@pytest.fixture(scope="module")
def banks():
    return Banks(seed=0, size=4)


@pytest.fixture
def run():
    pytest.importorskip("torch")
    pytest.importorskip("onnx")
    from napari_despeckle.training import run

    return run


def test_pure_noise_is_what_it_is_labelled():
    rng = np.random.default_rng(0)
    for _ in range(30):
        field = noise_fields.pure(rng)
        assert field.values.mean() == pytest.approx(0, abs=0.15)
        assert field.values.std() == pytest.approx(1, abs=0.08)
        intensity = np.exp(field.values * np.sqrt(statistics.log_variance(field.looks)))
        for axis, size in enumerate(field.grain):
            found = np.corrcoef(intensity.ravel(), np.roll(intensity, 1, axis).ravel())[0, 1]
            assert found == pytest.approx(statistics.correlation(size, 1), abs=0.12)


def test_a_patch_is_told_about_the_deviation_that_it_has(banks):
    batches = [banks.batch(step) for step in range(12)]
    ratios = np.concatenate(
        [
            (b.image - b.truth).std(axis=(1, 2, 3)) / b.deviation.mean(axis=(1, 2, 3))
            for b in batches
        ]
    )
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_twins_share_all_but_the_speckle(banks):
    batch = banks.batch(5, twins=True)
    for part in (batch.truth, batch.deviation, batch.traits):
        np.testing.assert_array_equal(*np.split(part, 2))
    noise = (batch.image - batch.truth) / batch.deviation.mean((1, 2, 3), keepdims=True)
    assert abs(np.corrcoef(noise.reshape(2, -1))[0, 1]) < 0.1


def test_twins_that_differ_cost_more_than_twins_that_err_alike(run, banks):
    batch = banks.batch(5, twins=True)
    batch = replace(batch, linear=np.zeros_like(batch.linear))
    signs = np.repeat(np.float32([1, -1]), len(batch.truth) // 2)[:, None, None, None]
    alike, apart = (
        run.loss(run.torch.from_numpy(batch.truth + error), batch) for error in (0.1, 0.1 * signs)
    )
    assert apart > 1.05 * alike


def test_a_resumed_run_is_the_unbroken_run(run, tmp_path):
    plan = run.Plan(seed=3, bank=2, steps=4, cool_from=1, steady_from=3)
    unbroken = run.train(plan, tmp_path / "unbroken")
    paused = run.train(plan, tmp_path / "resumed", stop=2).read_bytes()
    resumed = run.train(plan, tmp_path / "resumed")
    first, second = (run.onnx.load(path).graph for path in (unbroken, resumed))
    assert first == second != run.onnx.load_from_string(paused).graph


def test_training_lowers_the_loss_and_exports_what_it_learned(run, banks, tmp_path):
    training, batch = run.Training(run.Plan(0, 4, 24, 24, 24)), banks.batch(3)
    losses = [training.advance(batch) for _ in range(24)]
    assert losses[-1] < losses[0] - 0.05
    training.export(tmp_path / "weights.onnx")

    inputs = {name: getattr(batch, name)[:1] for name in ("image", "deviation", "traits")}
    expected = training.average.eval()(*map(run.torch.from_numpy, inputs.values())).detach()
    cells = batch.image.shape[-1] // 16
    inputs["traits"] = np.tile(inputs["traits"], (cells, cells))
    session = onnxruntime.InferenceSession(tmp_path / "weights.onnx")
    np.testing.assert_allclose(session.run(None, inputs)[0], expected, atol=1e-4)
