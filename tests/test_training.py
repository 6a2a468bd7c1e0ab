"""The training data, and a few steps of training if torch is there."""

import doctest
import json
import subprocess
import sys
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from adapting import repeats
from scenes import psnr

from napari_despeckle import adapt, despeckle
from napari_despeckle.methods.network.inputs import CONDITIONS
from napari_despeckle.methods.network.onnx_file import convolutions
from napari_despeckle.methods.network.weights import PHOTONS, SPECKLE, networks_of
from napari_despeckle.noise import statistics
from napari_despeckle.noise.simulate import speckle
from napari_despeckle.noise.transforms import Photons
from napari_despeckle.training import detectors, echoes, noise_fields
from napari_despeckle.training.adaptation import api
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


@pytest.mark.parametrize("read", [0, 0.5, 4])
@pytest.mark.parametrize("rate", [0.02, 0.7, 6, 500])
def test_the_truth_of_photon_noise_is_what_the_pipeline_turns_into_the_rate(rate, read):
    rng, white = np.random.default_rng(0), detectors.Response(np.ones((320, 320)))
    image, truth = detectors.recorded(rng, np.full((320, 320), rate), read, white)
    camera = Photons(1, -(read**2))
    assert abs(camera.apply(truth[0, 0]) - rate) < 0.015 * camera.deviation(np.float32(rate))
    # The pipeline's inverse takes read noise for photons, so it is exact only where that is so.
    assert 0 < read < 1 or truth[0, 0] == pytest.approx(image.mean(), abs=0.015)
    assert rate + read**2 < 5 or image.std() == pytest.approx(1, abs=0.03)


def test_noise_with_a_grain_is_stabilised_too():
    binomial = np.cos(np.pi * np.fft.fftfreq(320)) ** 2
    rng, detector = np.random.default_rng(0), detectors.Response(np.outer(binomial, binomial))
    image, truth = detectors.recorded(rng, np.full((320, 320), 40.0), 2, detector)
    assert (image - truth).mean() == pytest.approx(0, abs=0.03)
    assert image.std() == pytest.approx(1, abs=0.03)


def test_a_dot_on_a_scene_of_huge_range_is_finite():
    steep = np.linspace(0, 120, 64, dtype=np.float32) * np.ones((64, 1), np.float32)
    patch = echoes.Patch(steep, steep, steep, noise_fields.SpeckleField(steep, 1, (1, 1), 0))
    assert np.isfinite(echoes.with_dots(np.random.default_rng(0), patch).image).all()


def test_a_chance_cluster_is_as_rare_as_intended():
    rng, even = np.random.default_rng(0), np.zeros((96, 96))
    scores = []
    for _ in range(12):
        values = np.log(rng.gamma(100, 1 / 100, even.shape))
        plain = echoes.Patch(
            values, even, even + 0.1, noise_fields.SpeckleField(values, 100, (1, 1), 0)
        )
        patch = echoes.with_chance_clusters(rng, plain)
        assert not patch.truth.any()
        blob = patch.image - values
        scores.append(np.sum(blob * patch.image) / (0.1 * np.linalg.norm(blob)))
    assert 3.7 < np.median(scores) < 6.5


def test_a_lesion_stands_out_more_than_a_chance_cluster():
    rng, even = np.random.default_rng(0), np.zeros((96, 96))
    plain = echoes.Patch(even, even, even + 0.1, noise_fields.SpeckleField(even, 100, (2, 2), 0))
    lesions = [echoes.with_lesions(rng, plain).truth for _ in range(12)]
    assert 6.5 < np.median([np.linalg.norm(lesion) / (0.1 * 2) for lesion in lesions]) < 13


@pytest.mark.parametrize("photons", [False, True])
def test_a_patch_is_told_about_the_noise_that_it_has(banks, photons):
    batches = [banks.batch(step, photons=photons) for step in range(12)]
    assert all((b.conditioning[:, CONDITIONS.index("photons")] == photons).all() for b in batches)
    ratios = np.concatenate(
        [
            (b.image - b.truth).std(axis=(1, 2, 3)) / b.deviation.mean(axis=(1, 2, 3))
            for b in batches
        ]
    )
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_twins_share_all_but_the_speckle(banks):
    batch = banks.batch(5, twins=True)
    for part in (batch.truth, batch.weight, batch.deviation, batch.conditioning):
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
    plan = run.Plan(seed=3, bank=1, steps=4, cool_from=1, steady_from=3)
    unbroken = run.train(plan, tmp_path / "unbroken")
    paused = run.train(plan, tmp_path / "resumed", stop=2).read_bytes()
    resumed = run.train(plan, tmp_path / "resumed")
    first, second = (run.onnx.load(path).graph for path in (unbroken, resumed))
    assert first == second != run.onnx.load_from_string(paused).graph


@pytest.mark.parametrize("bfloat16", [False, True])
def test_training_lowers_the_loss_and_exports_what_it_learned(run, banks, tmp_path, bfloat16):
    training, batch = run.Training(run.Plan(0, 4, 24, 24, 24, bfloat16)), banks.batch(3)
    batch = replace(batch, **{n: part[:2] for n, part in vars(batch).items() if n != "twins"})
    losses = [training.advance(batch) for _ in range(24)]
    assert losses[-1] < losses[0] - 0.05
    training.export(tmp_path / "weights.onnx")

    inputs = {name: getattr(batch, name)[:1] for name in ("image", "deviation")}
    inputs["traits"] = batch.conditioning[:1]
    expected = training.average.eval()(*map(run.torch.from_numpy, inputs.values())).detach()
    cells = batch.image.shape[-1] // 16
    inputs["traits"] = np.tile(inputs["traits"], (cells, cells))
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "weights.onnx")
    np.testing.assert_allclose(session.run(None, inputs)[0], expected, atol=1e-4)


def test_a_run_starts_from_exported_weights(run, tmp_path):
    first, second = (run.Training(run.Plan(seed, 4, 9, 0, 9)) for seed in (1, 0))
    for weights in first.average.parameters():
        weights.data += run.torch.rand_like(weights)
    first.export(tmp_path / "first.onnx")
    second.start_from(tmp_path / "first.onnx", 6)
    run.torch.testing.assert_close(second.network.state_dict(), first.average.module.state_dict())
    second.export(tmp_path / "second.onnx")
    record = json.loads(run.onnx.load(tmp_path / "second.onnx").doc_string)
    assert record["start"] == sha256((tmp_path / "first.onnx").read_bytes()).hexdigest()


def test_the_command_takes_its_released_options(run, tmp_path):
    command = [sys.executable, "-m", "napari_despeckle.training"]
    options = [
        "--seed",
        "1",
        "--steps",
        "2",
        "--cool-from",
        "1",
        "--steady-from",
        "1",
        "--bank",
        "1",
        "--further-steps",
        "2",
    ]

    def trained(folder, *more):
        printed = subprocess.check_output([*command, tmp_path / folder, *options, *more], text=True)
        weights = printed.splitlines()[-1]
        return weights, json.loads(run.onnx.load(weights).doc_string)

    first, record = trained("first", "--further-steps", "0")
    assert (record["step"], record["photons"]) == (2, False)
    both, records = trained("second", "--start", first, "--stop", "1")
    assert (records[SPECKLE]["step"], records[PHOTONS]["step"]) == (2, 1)
    given, kept = (convolutions(Path(path).read_bytes())["enter"][0] for path in (first, both))
    np.testing.assert_array_equal(given.astype(np.float16), kept)


def test_the_joined_file_runs_the_network_for_the_noise(run, tmp_path):
    files = {name: tmp_path / f"{name}.onnx" for name in (SPECKLE, PHOTONS)}
    for seed, path in enumerate(files.values()):
        run.Training(run.Plan(seed, 4, 9, 0, 9)).export(path)
    run.join(files, joined := tmp_path / "both.onnx")
    assert joined.stat().st_size < 1.1 * files[SPECKLE].stat().st_size

    session = pytest.importorskip("onnxruntime").InferenceSession
    image = np.random.default_rng(0).standard_normal((1, 1, 32, 48), np.float32)
    inputs = {"image": image, "deviation": np.ones_like(image[..., ::2, ::2])}
    for flag in (0, 1):
        inputs["traits"] = np.tile(np.float32([0.5] * 6 + [flag])[:, None, None], (1, 1, 2, 3))
        found, *apart = (session(path).run(None, inputs)[0] for path in (joined, *files.values()))
        assert abs(found - apart[flag]).max() < 1e-3 < 0.01 < abs(found - apart[1 - flag]).max()


@pytest.mark.usefixtures("run")
def test_muon_takes_the_steps_of_torch_s_own():
    import torch

    from napari_despeckle.training.muon import Muon

    ours, theirs = (torch.ones(24, 12, requires_grad=True) for _ in range(2))
    own = torch.optim.Muon([theirs], 0.01, 0.1, ns_steps=4, adjust_lr_fn="match_rms_adamw")
    muon, rng = Muon([ours], 0.01, 0.1), torch.Generator().manual_seed(0)
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(24, 12, generator=rng)
        muon.step()
        own.step()
    assert (ours - theirs).norm() < 0.05 * (theirs - 1).norm()


STRIPES = 12 + 2 * np.sin(1.9 * np.arange(128)) * np.ones((128, 1))


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize("reference", [None, STRIPES], ids=["repeats", "reference"])
def test_adapting_gains_what_it_reports_on_new_frames(tmp_path, reference):
    found = adapt(repeats(STRIPES), tmp_path / "w.npz", reference=reference, gain=1, steps=40)
    before, after = (
        psnr(STRIPES, despeckle(repeats(STRIPES, seed=1), "learned", gain=1, weights=path).image)
        for path in (None, found.path)
    )
    assert found.adapted
    assert after - before > 1
    assert found.gain == pytest.approx(after - before, abs=max(3 * found.standard_error, 0.5))


def test_adapting_to_speckle_is_seeded_and_leaves_torch_as_it_was(run, tmp_path):
    scene = 10 + 3 * np.sin(1.1 * np.arange(128)) * np.ones((128, 1))
    frames = np.stack([scene * speckle(scene.shape, 4, 2, seed) for seed in range(3)])
    given = {"domain": "intensity", "looks": 4, "grain": 2, "reference": scene, "steps": 15}
    state, threads = run.torch.get_rng_state(), run.torch.get_num_threads()
    first, again, other = (
        adapt(frames, tmp_path / "w.npz", seed=seed, workers=workers, **given).path.read_bytes()
        for seed, workers in ((0, 1), (0, 2), (1, 2))
    )
    assert first == again != other
    tuned, shipped = networks_of(str(tmp_path / "w.npz"), None), networks_of(None, None)
    np.testing.assert_equal(tuned[PHOTONS], shipped[PHOTONS])
    assert run.torch.equal(state, run.torch.get_rng_state())
    assert threads == run.torch.get_num_threads()


@pytest.mark.usefixtures("run")
def test_the_examples_of_adapt_run():
    outcome = doctest.testmod(api)
    assert outcome.attempted
    assert not outcome.failed
