"""How far the noise estimate, the no-reference score and the verdict can be trusted.

usage: python benchmarks/trust.py

The scenes are scikit-image's. None was used to set a constant of `assess`.
"""

from collections import Counter

import numpy as np
from measure import psnr
from scipy import ndimage, stats
from skimage import color, data

from napari_despeckle import assess, despeckle, estimate_noise
from napari_despeckle.noise.simulate import speckle

SCENES = [
    np.maximum(255 * color.rgb2gray(scene), 4.0)
    for scene in (
        data.coffee()[50:306, 170:426],
        data.rocket()[150:406, 200:456],
        data.immunohistochemistry()[:256, :256],
        data.retina()[500:756, 150:406],
        np.dstack([data.cell()[250:506, 290:546]] * 3),
    )
]
# Looks, grain, and whether the image is log-compressed.
SPECKLES = [
    (1, 1, False),
    (4, 1, False),
    (16, 1, False),
    (100, 1, False),
    (1, 2, False),
    (2, 3.5, False),
    (16, 2.5, False),
    (100, 3, False),
    (2, (2, 4.5), True),
]
RIVALS = ("block_matching", "log_tv", "spatial_lambda", "multiwavelet", "kuan", "frost")
STRENGTHS = (0.25, 0.5, 1, 2, 4)


def simulated(scene, looks, grain, compressed, seed):
    noise = speckle(scene.shape, looks, grain, seed)
    if not compressed:
        return scene * noise, scene
    clean, nepers = 50 + 0.65 * scene, np.log(noise)
    return np.clip(np.rint(clean + 22 * (nepers - nepers.mean())), 0, 255), clean


def main():
    losses = {"strength of one method": [], "method at strength 1": [], "method and strength": []}
    correlations, low, verdicts = [], {"identity": [], "heavy blur": []}, Counter()
    print(
        "| Speckle: looks, grain | Domain right | Median looks | Median grain |\n|---|---|---|---|"
    )
    for looks, grain, compressed in SPECKLES:
        models = []
        for seed, scene in enumerate(SCENES):
            image, clean = simulated(scene, looks, grain, compressed, seed)
            models.append(noise := estimate_noise(image))
            results = [
                despeckle(image, m, strength=s, noise=noise) for m in RIVALS for s in STRENGTHS
            ]
            judged = [assess(image, result) for result in results]
            scores = np.reshape([quality.score for quality in judged], (len(RIVALS), -1))
            truth = np.reshape([psnr(clean, result.image) for result in results], scores.shape)
            one = STRENGTHS.index(1)
            choices = (
                zip(scores, truth, strict=True),
                [(scores[:, one], truth[:, one])],
                [(scores.ravel(), truth.ravel())],
            )
            for found, pairs in zip(losses.values(), choices, strict=True):
                found += [actual.max() - actual[estimated.argmax()] for estimated, actual in pairs]
            correlations.append(stats.spearmanr(scores.ravel(), truth.ravel()).statistic)
            for name, foil in (
                ("identity", image),
                ("heavy blur", ndimage.gaussian_filter(image, 12)),
            ):
                if psnr(clean, foil) < truth[0, one] - 1:
                    low[name].append(assess(image, foil, noise=noise).score < scores[0, one])
            for (method, step), loss in np.ndenumerate(truth.max(axis=1, keepdims=True) - truth):
                side = "under" if step < truth[method].argmax() else "over"
                if loss < 0.5 or loss > 1.5:
                    verdicts[
                        "good" if loss < 0.5 else side,
                        judged[method * len(STRENGTHS) + step].verdict,
                    ] += 1
        right = sum(model.domain == ("log" if compressed else "intensity") for model in models)
        sizes = " × ".join(f"{size:.1f}" for size in np.median([m.grain for m in models], axis=0))
        name = f"{looks}, {grain}" + ", log-compressed" * compressed
        median = np.median([model.looks for model in models])
        print(f"| {name} | {right} of {len(models)} | {median:.3g} | {sizes} |", flush=True)

    print(
        "\n| Choosing the | Cases | Within 0.5 dB of the best | Mean loss, dB |\n|---|---|---|---|"
    )
    for name, found in losses.items():
        print(
            f"| {name} | {len(found)} | {np.mean(np.less(found, 0.5)):.0%} | {np.mean(found):.2f} |"
        )
    print(f"\nMedian rank correlation with PSNR: {np.median(correlations):.2f}")
    for name, found in low.items():
        print(f"{name}, where 1 dB behind the default, scored lower: {sum(found)} of {len(found)}")
    words = ("under", "good", "over")
    print("\n| By PSNR | Called under | Called good | Called over |\n|---|---|---|---|")
    for actual in words:
        print(f"| {actual} | {' | '.join(str(verdicts[actual, word]) for word in words)} |")


if __name__ == "__main__":
    main()
