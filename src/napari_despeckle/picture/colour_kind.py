"""Tells what the colours of an image stand for."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from napari_despeckle.numerics.compiled import Array
from napari_despeckle.picture.colour import brightness

_PAIRS, _FEWEST_PAIRS = 20_000, 200
# In a grey scan, even one that Doppler half covers, the channels of most pixels step together.
# Three independent bands do so by chance at one pixel in twenty, and two at one in five.
_STEP_TOGETHER, _LEAST_TOGETHER = 0.3, 0.3
# Given its brightness, a colour of a rising map is known to this share of a step.
_OFF_CURVE, _BINS = 0.35, 48
_LOOKUP_ENTRIES = 256
# A rule holds if it does for this share of the pixels, since overlays take the rest.
_MOST_PIXELS = 0.9
_PIXELS_A_BIN = 20


class ColourKind(Enum):
    SCREENSHOT = auto()
    """Grey or tinted tissue, perhaps with overlays."""
    RISING_MAP = auto()
    """A colour map whose brightness rises with the value, such as viridis."""
    OTHER_MAP = auto()
    """One that does not, such as jet."""
    BANDS = auto()


def colour_kind(pixels: Array, steps: Array) -> ColourKind:
    """From what `textured` gives."""
    if len(pixels) < _FEWEST_PAIRS:
        return ColourKind.SCREENSHOT
    apart = np.linalg.norm(steps - steps.mean(axis=1, keepdims=True), axis=1)
    if np.mean(apart < _STEP_TOGETHER * np.linalg.norm(steps, axis=1)) > _LEAST_TOGETHER:
        return ColourKind.SCREENSHOT
    if _follows_brightness(pixels, steps):
        return ColourKind.RISING_MAP
    colours, counts = np.unique(pixels, axis=0, return_counts=True)
    order = np.argsort(-counts)
    common = colours[
        order[: np.searchsorted(np.cumsum(counts[order]), _MOST_PIXELS * len(pixels)) + 1]
    ]
    # Colours on a curve are about as many as the values of one channel.
    richest = max(len(np.unique(channel)) for channel in common.T)
    on_curve = len(common) <= min(_LOOKUP_ENTRIES, 4 * richest, len(pixels) // 4)
    return ColourKind.OTHER_MAP if on_curve else ColourKind.BANDS


def textured(pieces: Sequence[tuple[Array, Array | None]]) -> tuple[Array, Array]:
    """Pixels that differ from the one below them, and by how much."""
    stride = sum(raw.size for raw, _ in pieces) // (6 * _PAIRS) | 1
    pairs = [np.empty((2, 3, 0))]
    for raw, mask in pieces:
        colours, width = np.ma.getdata(raw).reshape(-1, raw.shape[-1]), raw.shape[-2]
        first = np.arange(0, len(colours) - width, stride)
        if mask is not None:
            first = first[mask.ravel()[first] & mask.ravel()[first + width]]
        pairs.append(np.array([colours.take(at, 0)[:, :3].T for at in (first, first + width)]))
    # With the channels first, NumPy reduces over them many times faster.
    both = np.concatenate(pairs, axis=-1).copy()
    kept = (abs(both) < 1e30).all(axis=(0, 1)) & (both[0] != both[1]).any(axis=0)
    upper, lower = both.compress(kept, axis=-1)
    return upper.T, (lower - upper).T


def _follows_brightness(pixels: Array, steps: Array) -> bool:
    luma = brightness(pixels)
    groups = np.array_split(np.argsort(luma), min(_BINS, len(pixels) // _PIXELS_A_BIN))
    middles = np.array([np.median(pixels[group], axis=0) for group in groups])
    levels = [np.median(luma[group]) for group in groups]
    errors = abs(pixels - np.transpose([np.interp(luma, levels, part) for part in middles.T]))
    usual = np.quantile(errors, _MOST_PIXELS, axis=0)
    return bool((usual <= _OFF_CURVE * np.quantile(abs(steps), _MOST_PIXELS, axis=0)).all())
