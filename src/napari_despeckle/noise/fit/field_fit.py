"""Spreads the trusted fits of a survey into a smooth field."""

import numpy as np

from napari_despeckle.noise.fit.reading import Reading
from napari_despeckle.numerics.compiled import Array, f32, single
from napari_despeckle.numerics.node_grid import Grid, Pool

# Fitted to simulated panes, for the least error beside their border: the reach of a fit in coarse
# cells, the difference in log roughness that halves its say, and the cells that a node looks at.
_REACH, _UNLIKE, _OWN_CELLS = 1.2, 0.3, 0.6
# A node's own roughness has half its say at this share of the mass of a full node, which is this
# quantile of all.
_HALF_KNOWN, _FULL = 0.02, 0.95


def fit_field(reading: Reading, traits: Array) -> tuple[Grid, Array]:
    """`traits` on a finer grid. Each node is a mean of the trusted fits around it that its own
    patches resemble, so that the border between two panes stays sharp."""
    survey, samples = reading.survey, reading.survey.samples
    coarse, used = survey.grid, np.flatnonzero(reading.trust >= 1e-3 * reading.trust.max())
    fine = Grid(coarse.frame, (2 * coarse.shape[0], 2 * coarse.shape[1]))
    weight = samples.weight * samples.area
    roughness = samples.roughness - reading.bend[:, None]
    pool = Pool(fine, fine.nearest(samples.centres), _OWN_CELLS)
    own, theirs = pool.mean(roughness, weight), survey.pool.mean(roughness, weight)[used]
    mass = pool.mass(weight)
    known = single(mass / (mass + _HALF_KNOWN * np.quantile(mass, _FULL) + 1e-30))
    unlike = sum(np.square(np.subtract.outer(own[:, k], theirs[:, k])) for k in range(2))
    unlike = 1 + unlike * known[:, None] / f32(4 * _UNLIKE**2)
    rows, columns = (
        single(np.subtract.outer(fine.centres(axis), coarse.centres(axis)[cell]) / coarse.pitch)
        for axis, cell in enumerate(np.divmod(used, coarse.shape[1]))
    )
    far = 1 + (rows[:, None] ** 2 + columns**2).reshape(fine.size, -1) / f32(6 * _REACH**2)
    # The tails are long, so that where nothing near is trusted the whole frame has a say.
    shares = single(reading.trust[used] / reading.trust.max()) / (far * np.square(far * unlike))
    return fine, (shares @ single(traits[used])) / shares.sum(axis=1, keepdims=True)
