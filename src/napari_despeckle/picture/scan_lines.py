"""Scan lines that were repeated across a screen, and that compression has made inexact."""

from collections.abc import Sequence

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.windows import Window, window_sum

# A finer grain leaves no room for repeats.
_LEAST_GRAIN = 3.0
# The radius along a line, in grains and at most in pixels, and that over which lines are compared.
_ALONG, _LONGEST, _COMPARED = 12, 48, 20
# One sharp edge of the scene counts for no more than this.
_MOST_UNEVEN = 0.3
# Fitted to simulated scans: speckle on sharp scenes stays under the first, and repeats stored as
# JPEG lie above the second.
_BY_CHANCE, _PLAINLY = 0.12, 0.17
# In grains. From the same: the least blur after which `learned` leaves no crackle.
_BLUR = 0.15
_NO_BLUR = 1e-3


def _stepped(image: Array, grain_along: float) -> Array:
    """From 0 to 1, how surely the steps from column to column keep to certain columns."""
    taps = [np.ones(2 * min(round(_ALONG * grain_along), _LONGEST) + 1), np.ones(1)]
    steps = window_sum(abs(np.diff(np.pad(image, ((0, 0), (1, 1)), "reflect"))), taps)
    before, after = steps[:, :-1], steps[:, 1:]
    uneven = np.minimum(abs(after - before) / (after + before + f32(1e-3)), f32(_MOST_UNEVEN))
    uneven = Window.box([_COMPARED // 2, _COMPARED], image.shape, None).mean(uneven)
    return np.clip((uneven - f32(_BY_CHANCE)) / f32(_PLAINLY - _BY_CHANCE), 0, 1)


def without_steps(image: Array, grain: Sequence[float]) -> Array:
    """A plane of log intensity, blurred across the scan lines where they show as steps."""
    for along, across in (grain, grain[::-1]):
        if across >= _LEAST_GRAIN and (share := _stepped(image, along)).any():
            blurred = Window.gaussian([_NO_BLUR, _BLUR * across], image.shape, None).mean(image)
            image = image + share * (blurred - image)
        image = image.T
    return np.ascontiguousarray(image)
