"""Every method's score with no parameters, beside tuned peers.

usage: python benchmarks/quality.py SUITES_FOLDER

SUITES_FOLDER holds suites.py, which defines SUITES and VOLUME_SUITES, and data/ with its images and
peers.json.
"""

import json
import sys
from pathlib import Path

import numpy as np

from napari_despeckle import METHODS, despeckle, estimate_noise

STRENGTH_SUITES = ("white-4", "grain-fine", "bmode")


def line(name, cells):
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(folder):
    sys.path.insert(0, str(folder))
    from suites import SUITES, VOLUME_SUITES

    suites = SUITES | VOLUME_SUITES
    axes = dict.fromkeys(SUITES) | dict.fromkeys(VOLUME_SUITES, (0, 1, 2))
    cases = {
        name: [(c, estimate_noise(c.noisy, axes=axes[name])) for c in suite(folder / "data")]
        for name, suite in suites.items()
    }

    def score(method, suite, strength=1):
        runs = (
            (case, despeckle(case.noisy, method, noise=noise, strength=strength, axes=axes[suite]))
            for case, noise in cases[suite]
        )
        return np.mean([case.score(result.image) for case, result in runs])

    line("", [*suites, "Gain from retuning"])
    print("|---" * (len(suites) + 2) + "|")
    for method in METHODS:
        scores = {suite: score(method, suite) for suite in suites}
        gain = max(
            score(method, suite, s) - scores[suite] for suite in STRENGTH_SUITES for s in (0.5, 2)
        )
        line(f"`{method}`", [*(f"{value:.2f}" for value in scores.values()), f"{gain:+.2f}"])
    peers = json.loads((folder / "data" / "peers.json").read_text())
    for peer in dict.fromkeys(peer for suite in suites for peer in peers[suite]):
        scores = [peers[suite].get(peer) for suite in suites]
        line(f"*{peer}*", [*("" if value is None else f"{value:.2f}" for value in scores), ""])
    print()
    line("Estimator", suites)
    print("|---" * (len(suites) + 1) + "|")
    line(
        "Domain right",
        [
            f"{sum(c.domain == n.domain for c, n in found)} of {len(found)}"
            for found in cases.values()
        ],
    )
    line(
        "Median looks",
        [f"{np.median([n.looks for _, n in found]):.2f}" for found in cases.values()],
    )
    line("True looks", [str(found[0][0].looks or "unknown") for found in cases.values()])


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
