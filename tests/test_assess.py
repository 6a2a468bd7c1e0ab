import numpy as np
import pytest
from scenes import blocks, compressed, noisy, photographs, psnr
from scipy import ndimage
from skimage.metrics import structural_similarity

from napari_despeckle import DespeckleError, assess, despeckle
from napari_despeckle.io.layer_data import cardiac_cine
from napari_despeckle.noise.simulate import speckle
from napari_despeckle.quality.contrast import contrast_between
from napari_despeckle.quality.measures import autocorrelation

CLEAN = photographs()[0]
CASES = {
    "1 look": (noisy(CLEAN, 1), CLEAN),
    "4 looks": (noisy(CLEAN), CLEAN),
    "grainy": (noisy(CLEAN, 4, 3), CLEAN),
    "30 looks": (noisy(CLEAN, 30), CLEAN),
    "B-mode": compressed(CLEAN),
}


@pytest.mark.parametrize("case", CASES)
def test_verdicts_and_ranks(case):
    image, _ = CASES[case]
    blurred = ndimage.gaussian_filter(image.astype(float), 10)
    weak = despeckle(image, "log_tv", strength=0.2)
    judged = [assess(image, result) for result in (image, weak, despeckle(image), blurred)]
    assert [quality.verdict for quality in judged] == ["under", "under", "good", "over"]
    assert max(judged, key=lambda quality: quality.score) is judged[2]
    assert judged[0].edge_preservation == pytest.approx(1)
    assert judged[3].edge_preservation < 0.5
    assert judged[2].enl > 5 * judged[0].enl


@pytest.mark.parametrize("case", CASES)
def test_the_best_score_is_near_the_best_psnr(case):
    image, clean = CASES[case]
    results = [despeckle(image, "log_tv", strength=s) for s in (0.25, 0.5, 0.7, 1, 1.4, 2, 4)]
    chosen = max(results, key=lambda result: assess(image, result).score)
    assert psnr(clean, chosen.image) > max(psnr(clean, result.image) for result in results) - 0.5


def test_the_truth_leaves_pure_speckle():
    quality = assess(noisy(CLEAN), CLEAN)
    assert quality.verdict == "good"
    assert quality.residual_mean == pytest.approx(1, abs=0.01)
    assert quality.residual_variance == pytest.approx(0.25, rel=0.03)
    assert quality.expected_variance == pytest.approx(0.25, rel=0.1)
    assert quality.psnr is None


def test_figures_against_a_reference():
    image, reference = noisy(CLEAN), CLEAN.astype(np.uint8)
    result = despeckle(image, "lee")
    quality, error = assess(image, result, reference), result.image - CLEAN
    assert quality.psnr == pytest.approx(psnr(CLEAN, result.image))
    assert quality.mae == pytest.approx(abs(error).mean())
    assert quality.snr == pytest.approx(10 * np.log10(CLEAN.var() / error.var()))
    assert quality.ssim == pytest.approx(
        structural_similarity(CLEAN, result.image.astype(float), data_range=255), abs=0.01
    )


def test_a_region_is_judged_alone():
    clean = np.full((96, 192), 100.0)
    clean[:, 96:] += 50 * np.sin(np.arange(96) / 2)
    image, flat = noisy(clean, 16), np.full(clean.shape, 100.0)
    assert assess(image, flat, region=np.s_[:, :90]).verdict == "good"
    assert assess(image, flat, region=np.indices(clean.shape)[1] > 100).verdict == "over"


def test_stacks_colour_and_holes():
    stack = np.stack([noisy(seed=seed) for seed in range(3)], axis=1)
    stack[:20, 0, :20] = np.nan
    assert assess(stack, despeckle(stack, axes=(0, 2))).verdict == "good"
    colour = np.dstack([compressed(blocks((128, 128)))[0]] * 3)
    assert assess(colour, despeckle(colour)).verdict == "good"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"result": np.ones((3, 3))}, "result has the shape"),
        ({"result": blocks(), "reference": np.ones((3, 3))}, "reference has the shape"),
        ({"result": blocks() * np.nan}, "not finite"),
        ({"result": blocks(), "region": np.s_[:2, :2]}, "fewer than 25"),
        ({"result": blocks(), "region": np.ones((3, 3), bool)}, "region has the shape"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(DespeckleError, match=message):
        assess(noisy(), **arguments)


def test_contrast_figures():
    bright, dark = 10 * speckle((300, 300), 1).ravel(), speckle((300, 300), 1, seed=1).ravel()
    found = contrast_between(bright, dark, "intensity")
    assert found.contrast == pytest.approx(10, abs=0.1)
    assert found.cnr == pytest.approx(9 / np.sqrt(101), abs=0.02)
    assert found.gcnr == pytest.approx(10 ** (-1 / 9) - 10 ** (-10 / 9), abs=0.01)
    assert contrast_between(np.sqrt(bright), np.sqrt(dark), "amplitude").contrast == pytest.approx(
        found.contrast
    )


def test_autocorrelation_within_a_region():
    down, across = autocorrelation(speckle((400, 400), 2, (1, 4)), np.tri(400, dtype=bool), 3)
    assert down == pytest.approx([1, 0, 0, 0], abs=0.03)
    assert across == pytest.approx(np.exp(-np.pi * (np.arange(4) / 4) ** 2), abs=0.03)


@pytest.mark.parametrize(("method", "grain"), [("block_matching", 1), ("log_tv", 2)])
def test_blotches_left_from_one_look_are_under(method, grain):
    clean = photographs()[2]
    image = noisy(clean, 1, grain)
    weak, full = (despeckle(image, method, strength=strength) for strength in (0.5, 1))
    assert psnr(clean, weak.image) < psnr(clean, full.image) - 3
    assert (assess(image, weak).verdict, assess(image, full).verdict) == ("under", "good")


@pytest.mark.parametrize("case", ["4 looks", "B-mode"])
def test_specks_and_an_unfiltered_pane_are_not_good(case):
    image, _ = CASES[case]
    good = despeckle(image, "learned").image
    torn = assess(
        image, np.where(np.random.default_rng(0).random(image.shape) < 0.004, image, good)
    )
    assert (torn.verdict, torn.cause) == ("under", "specks")
    assert assess(image, np.hstack([good[:, :180], image[:, 180:]])).verdict == "under"


def test_compressed_text_beside_a_dark_scan_is_not_taken_for_speckle_that_was_left():
    frame = np.asarray(cardiac_cine()[0][0][0])
    result = despeckle(frame, "learned")
    assert "left as it is" not in " ".join(result.notes)
    assert assess(frame, result).cause == ""


def test_speckle_under_an_overlay_is_noted_and_not_good():
    grey = compressed(blocks((160, 192)))[0]
    picture = np.dstack([grey] * 3)
    picture[20:140, 30:110] = 0.6 * picture[20:140, 30:110] + (100, 30, 0)
    result = despeckle(picture, "lee")
    quality = assess(picture, despeckle(picture))
    assert "left as it is" in " ".join(result.notes)
    assert (quality.verdict, "left as it is" in quality.explanation) == ("under", True)
    wanted = np.indices(grey.shape)[1] > 115
    assert not despeckle(picture, "lee", mask=wanted).notes


@pytest.mark.parametrize("looks", [1, 4, 30])
def test_a_score_never_passes_one(looks):
    flat = np.full((96, 96), 100.0)
    scores = [assess(noisy(flat, looks, 2, seed), flat).score for seed in range(6)]
    assert 0.8 < min(scores) <= max(scores) < 1
