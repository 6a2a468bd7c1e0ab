"""Gives a result back the brightness that its method lost.

The bias varies over an image (TV darkens bright tissue most), so the correction is a smooth
field. It is gathered onto a coarse spline grid and spread by the transpose, which keeps the sum
over the valid pixels exactly.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.speckle import statistics

_KNOT_SPACING = 32


@lru_cache(64)
def _spline(length: int, phase: int) -> tuple[Any, Any]:
    """Cubic B-spline weights from pixels to knots, and back."""
    knot, offset = np.divmod(np.arange(length) + phase, _KNOT_SPACING)
    t = offset / _KNOT_SPACING
    weights = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (t + t**2 - t**3) + 1, t**3]
    columns = (knot[:, None] + np.arange(4)).ravel()
    entries = (np.transpose(weights).ravel() / 6).astype(np.float32)
    spread = sparse.csr_array((entries, columns, np.arange(0, 4 * length + 1, 4)))
    return spread.T.tocsr(), spread


def _along(matrix: Any, values: Array, axis: int) -> Array:
    moved = np.moveaxis(values, axis, 0)
    product = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def _smooth_ratio(above: Array, below: Array, valid: Array | None, origin: Sequence[int]) -> Array:
    splines = [_spline(n, o % _KNOT_SPACING) for n, o in zip(above.shape, origin, strict=True)]
    if valid is not None:
        above, below = above * valid, below * valid
    for axis, (gather, _) in enumerate(splines):
        above, below = _along(gather, above, axis), _along(gather, below, axis)
    ratio = above / np.maximum(below, f32(1e-30))
    for axis, (_, spread) in reversed(list(enumerate(splines))):
        ratio = _along(spread, ratio, axis)
    return ratio


def local_mean(values: Array, valid: Array | None, origin: Sequence[int]) -> Array:
    return _smooth_ratio(values, np.ones_like(values), valid, origin)


def _kept(f: Array, u: Array, valid: Array | None, origin: Sequence[int], limit: Any) -> Array:
    """The areas and point targets that the method left as they were, which have no bias.

    A lone pixel of ordinary brightness equals its input only by chance.
    """
    same = abs(f - u) <= f32(1e-5) * u
    if valid is not None:
        same &= valid
    kept = same & (u >= limit * local_mean(u, valid, origin))
    for axis in range(f.ndim):
        lines, marks = np.moveaxis(same, axis, 0), np.moveaxis(kept, axis, 0)
        pairs = lines[1:] & lines[:-1]
        marks[1:] |= pairs
        marks[:-1] |= pairs
    return kept


def restore_intensity(
    f: Array, u: Array, valid: Array | None, origin: Sequence[int], looks: float
) -> Array:
    limit = f32(max(statistics.quantile(looks, 1 - 1e-7), 8))
    filtered = ~_kept(f, u, valid, origin, limit)
    # First the ratio f/u gets mean 1, which heeds dark and bright tissue alike.
    gain = local_mean(np.minimum(f / u, limit), valid, origin)
    u = np.where(filtered, np.maximum(u * gain, f32(1e-14)), u)
    # What speckle cannot explain belongs to a point target, and goes back to that pixel. The rest
    # of the missing intensity goes mostly to bright pixels: spread evenly it would be a halo.
    explained = np.minimum(f, u * limit)
    weight = u * np.sqrt(u) * filtered
    change = weight * _smooth_ratio(explained - u, weight, valid, origin)
    return u + np.clip(change, f32(-0.9) * u, limit * u) + (f - explained)
