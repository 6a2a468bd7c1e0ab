"""Prints the five papers' tables with our figures beside them.

usage: python benchmarks/papers.py DATA_FOLDER

DATA_FOLDER/papers holds lena.png, barbara.png and cameraman.png. Each figure is the mean over
three draws of the noise. The exit status is 1 if a target is missed.
"""

import sys
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from measure import best_time, psnr
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from napari_despeckle import METHODS, NoiseModel, despeckle

SEEDS = range(3)
LI_COLUMNS = ("AA", "Scalar", "Spatial", "RLO", "RISS", "HNW", "ROF", "ATV")
LI_TABLES = {
    ("lena", 0.01): (17.85, 17.55, 17.99, 17.60, 17.25, 17.74, 16.88, 15.47),
    ("lena", 0.03): (14.90, 14.76, 15.07, 15.07, 15.02, 14.90),
    ("lena", 0.05): (13.56, 13.53, 13.78, 13.73, 13.62, 13.59),
    ("lena", 0.1): (11.68, 11.76, 12.08, 12.07, 11.98, 11.97),
    ("barbara", 0.01): (15.64, 14.60, 16.29, 15.55, 16.18, 16.08, 15.10, 14.21),
    ("barbara", 0.03): (12.75, 12.12, 13.29, 12.83, 11.24, 13.14),
    ("barbara", 0.05): (11.39, 11.07, 11.92, 11.38, 11.89, 11.88),
    ("barbara", 0.1): (9.84, 9.82, 10.31, 9.90, 10.25, 10.29),
}
# Looks: α₁, α₂, and the PSNR from the mean and from the data.
LIU_TABLES = {33: (5, 0.2, 28.11, 28.12), 13: (5, 0.4, 25.92, 25.86), 5: (6, 0.85, 23.69, 23.20)}
missed = []


def reach(label, ours, target, lower_is_better=False):
    met = ours <= target if lower_is_better else ours >= target
    print(f"  {label:58}{ours:6.2f}  target {target:5.2f}  {'met' if met else 'SHORT'}")
    if not met:
        missed.append(label)


def picture(folder, name, halve=True):
    image = iio.imread(folder / "papers" / f"{name}.png").astype(float)
    if halve and len(image) > 256:
        image = image.reshape(256, 2, 256, 2).mean(axis=(1, 3))
    return np.maximum(image, 1)


def snr(clean, estimate):
    return 10 * np.log10(clean.var() / (estimate - clean).var())


def mae(clean, estimate):
    return np.mean(abs(estimate - clean))


def score(measure, clean, looks, method, **arguments):
    if "noise" not in arguments:
        arguments |= {"domain": "intensity", "looks": looks, "grain": 1}
    draws = (clean * np.random.default_rng(s).gamma(looks, 1 / looks, clean.shape) for s in SEEDS)
    return np.mean([measure(clean, despeckle(f, method, **arguments).image) for f in draws])


def li_ng_shen(folder):
    print("Li, Ng and Shen, tables 2-3: SNR in dB, ours (paper).")
    print("AA, RISS, HNW and ROF take the best of a few strengths, as the paper tuned them.")
    print(" " * 13 + "".join(f"{column:>15}" for column in LI_COLUMNS))
    ours = {}
    for (name, variance), paper in LI_TABLES.items():
        clean = picture(folder, name)
        run = partial(score, snr, clean, 1 / variance)

        def tuned(method, run=run, **arguments):
            return max(run(method, strength=s, **arguments) for s in (0.5, 0.7, 1, 1.3))

        # The additive models are told the noise's overall deviation.
        additive = NoiseModel("log", 100, (1, 1), 10 * np.sqrt(np.mean(clean**2) * variance))
        row = [tuned("aubert_aujol"), run("aubert_aujol"), run("spatial_lambda")]
        row += [run("rudin_lions_osher"), tuned("inverse_scale_space"), tuned("huang_ng_wen")]
        if len(paper) > len(row):
            row += [tuned("log_tv", noise=additive), run("log_tv", noise=additive, adaptive=True)]
        ours[name, variance] = dict(zip(LI_COLUMNS, row, strict=False))
        cells = "".join(f"{a:7.2f} ({b:5.2f})" for a, b in zip(row, paper, strict=True))
        print(f"{name:8}{variance:5}{cells}")
    for name, variance, column, target in (
        ("lena", 0.01, "Spatial", 17.8),
        ("lena", 0.1, "Spatial", 11.9),
        ("barbara", 0.01, "Spatial", 16.29),
        ("barbara", 0.1, "Spatial", 10.31),
        ("lena", 0.01, "Scalar", 17.3),
        ("lena", 0.1, "Scalar", 11.6),
    ):
        row = ours[name, variance]
        method = "spatial_lambda" if column == "Spatial" else "aubert_aujol"
        reach(f"{method}, {name}, σ² = {variance}", row[column], target)
        if name == "barbara":
            reach("  its lead over aubert_aujol", row["Spatial"] - row["Scalar"], 0)


def liu_lu(folder):
    print("\nLiu and Lu, tables 2-4: cameraman with the paper's α, PSNR in dB.")
    clean = picture(folder, "cameraman") / 255
    for looks, (alpha1, alpha2, *paper) in LIU_TABLES.items():
        for init, theirs in zip(("mean", "data"), paper, strict=True):
            arguments = {"alpha1": alpha1, "alpha2": alpha2, "init": init}
            ours = score(partial(psnr, peak=1), clean, looks, "liu_lu", **arguments)
            reach(f"liu_lu, K = {looks}, from the {init} (paper: {theirs})", ours, paper[0])


def durand_fadili_nikolova(folder):
    print("\nDurand, Fadili and Nikolova, figures 3-4: K = 10.")
    phantom = 1 + 255 * resize(shepp_logan_phantom(), (256, 256), order=0, anti_aliasing=False)
    tuned = {"threshold": 1.5, "lambda0": 0.3, "lambda1": 3}
    run, peak = partial(score, clean=phantom, looks=10), partial(psnr, peak=256)
    for redundancy in (2, 8):
        label = f"curvelet_l1tv, Shepp-Logan, redundancy {redundancy}"
        hybrid = partial(run, method="curvelet_l1tv", redundancy=redundancy, **tuned)
        reach(f"{label}, PSNR (paper: 31.25)", hybrid(peak), 29.8)
        reach(f"{label}, MAE (paper: 1.87)", hybrid(mae), 1.87, lower_is_better=True)
    stein = partial(run, method="curvelet_shrink")
    print(f"  Stein-block: PSNR {stein(peak):.2f} (paper: 24.73), MAE {stein(mae):.2f} (paper: 4)")
    lena = partial(score, psnr, picture(folder, "lena"), 10)
    hybrid = lena("curvelet_l1tv")
    reach("curvelet_l1tv, Lena, automatic, PSNR", hybrid, 26.0)
    for rival in ("log_tv", "curvelet_shrink", "aubert_aujol"):
        reach(f"  its lead over {rival}", hybrid - lena(rival), 0)


def fablet_augustin(folder):
    print("\nFablet and Augustin, figure 1: Lena 512² with additive Gaussian noise, PSNR in dB.")
    clean, gains = picture(folder, "lena", halve=False), []
    for sigma in (10, 40, 70):
        noisy = clean + np.random.default_rng(0).normal(0, sigma, clean.shape)
        run = partial(despeckle, noisy, domain="log")
        bases = METHODS["multiwavelet"].parameters["wavelets"].default
        single = [psnr(clean, run("wavelet_shrink", wavelet=basis).image) for basis in bases]
        fused = psnr(clean, run("multiwavelet").image)
        gains.append(fused - max(single))
        print(f"  σ = {sigma}: bases {min(single):.2f} to {max(single):.2f}, fused {fused:.2f}")
    reach("multiwavelet, mean gain over the best basis (one draw)", np.mean(gains), 0.75)


def shi_huang_pang(folder):
    clean = picture(folder, "lena", halve=False)
    noisy = clean * np.random.default_rng(0).gamma(10, 0.1, clean.shape)
    run = partial(despeckle, noisy, domain="intensity", looks=10, grain=1)
    ratio = best_time(lambda: run("huang_ng_wen")) / best_time(lambda: run("anisotropic_tv"))
    print(f"\nShi, Huang and Pang: anisotropic_tv has {ratio:.2f} times the speed of huang_ng_wen")
    print("(paper: over 6). Here both run on one solver, so only the models differ.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for table in (li_ng_shen, liu_lu, durand_fadili_nikolova, fablet_augustin, shi_huang_pang):
        table(Path(sys.argv[1]))
    sys.exit(f"\nShort of {len(missed)} targets." if missed else 0)
