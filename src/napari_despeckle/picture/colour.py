"""Colour screenshots: the brightness to despeckle, the scan's tint, and overlays to leave."""

from dataclasses import dataclass

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.windows import window_sum

_BINS = 32
# Shares of white. JPEG moves a grey pixel's colour by less than this.
_OFF_PALETTE, _FAR_OFF = 0.06, 0.12
_GREY = 0.02
_FILLED_SIDE, _FILLED_SHARE = 7, 0.6
# Set on real screenshots. The percentile that counts as white; the shares of it between which a
# tint shows; the share of such pixels that makes a scan grey; the cosine between hues of one tint.
_WHITE, _LIT, _MOSTLY_GREY, _SAME_HUE = 99.9, (0.08, 0.85), 0.25, 0.7


def brightness(pixels: Array) -> Array:
    """Rec. 601 luma, written so that three equal channels give exactly their value."""
    red, green, blue = (pixels[..., channel].astype(np.float32) for channel in range(3))
    with np.errstate(invalid="ignore"):
        return red + f32(0.587) * (green - red) + f32(0.114) * (blue - red)


@dataclass(frozen=True)
class Palette:
    """The colour that the scanner gives tissue of each brightness, less that brightness."""

    levels: Array
    chroma: Array
    white: float

    @classmethod
    def learn(cls, pixels: Array, any_hue: bool = False) -> "Palette":
        """From a list of finite pixels. It is grey unless few of the lit ones are."""
        luma = brightness(pixels)
        white = max(float(np.percentile(pixels[:, :3], _WHITE)) if len(pixels) else 0, 1e-30)
        chroma = pixels[:, :3] - luma[:, None]
        strength = np.linalg.norm(chroma / white, axis=1)
        lit = (luma > _LIT[0] * white) & (luma < _LIT[1] * white)
        if not lit.any() or (np.mean(strength[lit] < _GREY) > _MOSTLY_GREY and not any_hue):
            return cls(np.zeros(1), np.zeros((1, 3)), white)
        # Only the dominant hue counts, so that a bright overlay cannot claim the bright levels.
        hues = chroma / white / np.maximum(strength, 1e-9)[:, None]
        dominant = np.median(hues[lit], axis=0)
        tissue = (
            (hues @ dominant >= _SAME_HUE * np.linalg.norm(dominant)) | (strength < _GREY) | any_hue
        )
        bins = np.where(tissue & (luma > 0), np.minimum(luma / white * _BINS, _BINS) // 1, -1)
        members = [bins == index for index in np.unique(bins[bins >= 0])]
        return cls(
            np.array([0, *(np.median(luma[member]) for member in members)]),
            np.array([np.zeros(3), *(np.median(chroma[member], axis=0) for member in members)]),
            white,
        )

    def _colour(self, luma: Array, channel: int) -> Array:
        if len(self.levels) == 1:
            return luma
        return luma + np.interp(luma, self.levels, self.chroma[:, channel])

    def overlay(self, pixels: Array, luma: Array) -> Array:
        """True where a plane's colour is not tissue's: Doppler, callipers, logos.

        Some palettes tint a few grey levels, so a faint colour counts only if it fills an area or
        borders a strong one.
        """
        with np.errstate(invalid="ignore"):
            errors = [abs(pixels[..., c] - self._colour(luma, c)) for c in range(3)]
        error = np.maximum.reduce(errors)
        faint = error > _OFF_PALETTE * self.white
        if not faint.any():
            return faint
        square = [np.ones(_FILLED_SIDE)] * 2
        filled = window_sum(faint, square) > _FILLED_SHARE * _FILLED_SIDE**2
        return faint & (window_sum(filled | (error > _FAR_OFF * self.white), square) > 0)

    def repaint(self, pixels: Array, before: Array, after: Array, where: Array) -> Array:
        """`pixels` moved along the palette from one brightness to another."""
        painted = pixels.astype(pixels.dtype.newbyteorder("="))
        before, after = before[where], after[where]
        for channel in range(3):
            change = self._colour(after, channel) - self._colour(before, channel)
            values = pixels[..., channel][where] + change
            if painted.dtype.kind in "ui":
                limits = np.iinfo(painted.dtype)
                values = np.clip(np.rint(values, dtype=np.float64), limits.min, limits.max)
            painted[..., channel][where] = values
        return painted
