"""Tells photon noise from speckle where the candidates' scores cannot.

Those scores weigh each patch alike and as a whole. So they miss the few bright cells that show a
line, take dense detail for speckle, and know no photon noise with a grain. The limits here were set
on 2,400 simulated micrographs and speckled scenes, and checked on real scans.
"""

from enum import Enum

import numpy as np

from napari_despeckle.noise.fit.candidates import POOR_SCORE, Candidate
from napari_despeckle.noise.fit.curves import fit_floor, fit_photons
from napari_despeckle.noise.fit.evidence import Evidence
from napari_despeckle.noise.photons.measurement import PhotonMeasurement
from napari_despeckle.numerics.arrays import Array

# The fine band of photon noise has less misfit than this. That of most real B-modes has more.
_MOST_SCATTER = 0.15
# The same in differences between frames, where motion and activity add to it.
_MOST_SCATTER_IN_MOTION = 0.6
# With less than this, the fine band is as even as noise alone makes it.
_NO_SCATTER = -0.05
# The most misfit of a transfer curve that is a line.
_STRAIGHT = 0.2
# The lead over a constant variance that makes a rise plain.
_RISING = 0.15
# Speckle's law is ruled out by twice the line's misfit and this much more.
_CLEAR_MISFIT = 0.08
# In noise deviations. Levels that span less may vary by speckle alone, and speckle with a grain
# then follows a line too. Even speckle spans up to 0.8, and simulated micrographs over 2.9.
_LEAST_SPAN = 1.5
# With this share of the variance in the fine band, the noise is what fills the patches.
_NOISE_FILLS = 0.25
# With less than this share there, and less misfit than the next to speckle's law, a texture
# fills the frame evenly. Speckle with a grain does at 5 to 20 photons, and few micrographs do.
_TEXTURED, _EVEN_TEXTURE = 0.7, 0.25
# Demosaiced noise has at least this share there.
_LEAST_SHARE = 0.04
# Compressed speckle is less skewed than this, and photon noise more.
_NO_DARK_TAIL = 0.05
# A round grain has less anisotropy than this.
_ROUND = 0.1
# The range of speckle's `_dark_roughness`, and the most that no speckle has, whatever its scene.
_ROUGHNESS_OF_SPECKLE, _FAR_TOO_SMOOTH = (0.55, 1.2), 0.35
# In a patch, speckle's skewness is more than this times its coefficient of variation.
_LEAST_SKEW_RATIO = 1.35
# Speckle that stands still leaves less than this share of the finest frequencies new.
_MOSTLY_NEW = 0.3
_TEXTURE_PATCHES = 150


class Finding(Enum):
    """A finding says how far the evidence speaks for photon noise."""

    SPECKLE = 0
    MAYBE_SPECKLE = 1
    MAYBE_PHOTONS = 2
    PHOTONS = 3


def may_be_photons(evidence: Evidence) -> bool:
    """Whether a closer look is worth its time: the fine band follows a line, with no dark tail."""
    if evidence.skewness < -_NO_DARK_TAIL:
        return False
    line = fit_photons(evidence.fine, is_certain=True)
    assert line
    variances = np.maximum(evidence.fine.level - line.dark, line.gain / 100)
    return evidence.fine.misfit(np.sqrt(variances)) < 2 * _MOST_SCATTER


def noise_fills(evidence: Evidence) -> bool:
    """Whether most of what varies within a patch is nearly white, and so noise of some kind."""
    return evidence.fine.share > 2 * _NOISE_FILLS


def in_a_frame(frame: PhotonMeasurement, best: Candidate) -> Finding:
    """What single frames show, where `best` is the candidate that scored best."""
    evidence, curve, share = frame.evidence, frame.curve, frame.evidence.fine.share
    if best.photons:
        is_open = share < _NOISE_FILLS and (not frame.is_white or is_like_speckle(frame))
        return Finding.MAYBE_PHOTONS if is_open else _under_white_noise(frame)
    scatter = frame.scatter
    if scatter > _MOST_SCATTER:
        return Finding.SPECKLE
    is_line = curve.line_misfit < _STRAIGHT
    has_scene = np.ptp(curve.levels) > _LEAST_SPAN * evidence.unit
    if share > _NOISE_FILLS and has_scene and not best.is_curved:
        misfit = curve.speckle_misfit(best.floor) if best.is_linear else curve.constant_misfit
        is_clear = is_line and misfit > 2 * curve.line_misfit + _CLEAR_MISFIT
        # Texture in dark parts bends the curve too, but makes the patches scatter.
        if is_clear and scatter < _NO_SCATTER:
            return _under_white_noise(frame)
    is_round = evidence.anisotropy < _ROUND
    has_no_tail = not best.is_linear and evidence.skewness > _NO_DARK_TAIL
    if has_no_tail and is_line and is_round and share > _LEAST_SHARE:
        return Finding.MAYBE_PHOTONS
    if share > _NOISE_FILLS or curve.constant_misfit < curve.line_misfit + _RISING:
        return Finding.SPECKLE
    if frame.is_white and is_line:
        return Finding.MAYBE_SPECKLE if is_like_speckle(frame) else Finding.MAYBE_PHOTONS
    is_no_speckle = best.score > POOR_SCORE or _dark_roughness(frame) < _FAR_TOO_SMOOTH
    if scatter < _NO_SCATTER and is_no_speckle:
        return Finding.MAYBE_PHOTONS
    is_open = (is_round or scatter < _NO_SCATTER) and not is_like_speckle(frame)
    return Finding.MAYBE_SPECKLE if is_open else Finding.SPECKLE


def _under_white_noise(frame: PhotonMeasurement) -> Finding:
    """What a frame with white photon noise shows, whose texture may still be dim speckle."""
    band = frame.evidence.broad
    if frame.evidence.fine.share > _TEXTURED:
        return Finding.PHOTONS
    floor = fit_floor(frame.evidence)
    misfit = band.misfit(np.hypot(np.maximum(band.level - floor.black, 1e-3), floor.knee))
    return Finding.MAYBE_PHOTONS if misfit < _EVEN_TEXTURE else Finding.PHOTONS


def has_still_scene(series: PhotonMeasurement) -> bool:
    """Whether much of a frame's texture stays, under new noise that rises with the level."""
    curve = series.curve
    return series.scene_is_cancelled and curve.line_misfit < curve.constant_misfit / 3


def is_roughly_a_line(measurement: PhotonMeasurement) -> bool:
    """Whether the variance follows the level as closely as photons under a scene leave it."""
    return measurement.curve.line_misfit < 2 * _STRAIGHT


def in_a_series(series: PhotonMeasurement) -> bool:
    """Whether what is new in each frame is photon noise, and holds the finest frequencies."""
    return (
        series.differences is not None
        and series.differences.fine_share > _MOSTLY_NEW
        and series.scatter < _MOST_SCATTER_IN_MOTION
        and is_roughly_a_line(series)
    )


def _relative_counts(frame: PhotonMeasurement) -> Array:
    """Some patches' values above the dark level, each patch over its mean."""
    values = frame.patches.values[:: len(frame.patches) // _TEXTURE_PATCHES + 1].astype(float)
    counts = np.maximum(values - frame.line.dark, 1e-6 * frame.evidence.unit)
    return counts / counts.mean(axis=(1, 2), keepdims=True)


def _dark_roughness(frame: PhotonMeasurement) -> float:
    """The squared slope over the level in a patch's darker half, relative to its brighter half.

    Speckle's squared slope goes as its intensity, whatever its looks and grain. The gaps between
    puncta or filaments are smoother than that.
    """
    counts = _relative_counts(frame)
    levels = (counts[:, 1:] + counts[:, :-1]).reshape(len(counts), -1)
    squares = np.square(np.diff(counts, axis=1)).reshape(len(counts), -1)
    is_dark = levels <= np.median(levels, axis=1, keepdims=True)
    dark, bright = (
        ((squares * half).sum(axis=1) + 1e-20) / ((levels * half).sum(axis=1) + 1e-20)
        for half in (is_dark, ~is_dark)
    )
    return float(np.median(dark / bright))


def is_like_speckle(frame: PhotonMeasurement) -> bool:
    """Whether the texture has the skewness and the slopes of a Gamma distribution."""
    variation = float(np.median(_relative_counts(frame).std(axis=(1, 2))))
    least, most = _ROUGHNESS_OF_SPECKLE
    is_skewed = frame.evidence.skewness > _LEAST_SKEW_RATIO * min(variation, 1)
    return is_skewed and least < _dark_roughness(frame) < most
