"""Fits the speckle's strength against the grey level, in log-compressed data."""

import numpy as np

from napari_despeckle.noise.fit.node_fit import Survey
from napari_despeckle.numerics.compiled import Array

_KNOTS = 7
# Fitted to the even tissue of a dozen real B-modes, with targets put in. Depth changes the level
# and the speckle together, so differences between distant patches count for only this share.
_DISTANT_SHARE, _STIFFNESS = 0.15, 0.02
# From the same scans. Bright patches hold reflectors, which pass for stronger speckle.
_WEAKEST, _STRONGEST = 0.3, 1.4
# The knots span these quantiles of the levels, if that is so many deviations of the speckle. They
# crowd towards black by this power.
_SPAN, _LEAST_SPAN, _CROWDING = (0.005, 0.995), 1.5, 1.5


def weighted_quantile(values: Array, weights: Array, share: float | Array) -> Array:
    return np.quantile(values, share, weights=weights + 1e-30, method="inverted_cdf")


def fit_curve(survey: Survey) -> tuple[Array, Array]:
    """Grey levels, and the log deviation at each, relative to the typical patch's."""
    samples, pool = survey.samples, survey.pool
    weight = samples.weight * samples.area
    low, high = weighted_quantile(samples.level, weight, np.array(_SPAN))
    if high - low < _LEAST_SPAN * np.exp(np.average(samples.deviation, weights=weight)):
        return np.array([low, high]), np.zeros(2)
    # Display curves bend most near black.
    knots = low + (high - low) * np.linspace(0, 1, _KNOTS) ** _CROWDING
    basis = np.transpose([np.interp(samples.level, knots, row) for row in np.eye(_KNOTS)])
    table = np.column_stack([basis, samples.deviation])
    table -= np.average(table, 0, weight)
    table -= (1 - _DISTANT_SHARE) * pool.mean(table, weight)[pool.node]
    bends = np.diff(np.eye(_KNOTS), 2, axis=0)
    penalty = _STIFFNESS * bends.T @ bends + 1e-4 * np.eye(_KNOTS)
    trust = weight
    for _ in range(2):
        weighted = table[:, :-1].T * (trust / trust.sum())
        curve = np.linalg.solve(weighted @ table[:, :-1] + penalty, weighted @ table[:, -1])
        errors = table[:, -1] - table[:, :-1] @ curve
        trust = weight / (1 + errors**2 / (2 * np.average(errors**2, weights=trust) + 1e-12))
    curve -= weighted_quantile(basis @ curve, weight, 0.5)
    return knots, np.clip(curve, np.log(_WEAKEST), np.log(_STRONGEST))
