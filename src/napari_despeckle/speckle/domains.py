"""From an image's own units to linear intensity, and back."""

from dataclasses import dataclass
from math import log

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32

DOMAIN_WORDS = {
    "intensity": "intensity",
    "amplitude": "amplitude",
    "db": "decibels",
    "log": "log-compressed",
}
LINEAR_DOMAINS = ("intensity", "amplitude")
DECIBELS_PER_NEPER = 10 / log(10)
# Keeps the grey map's slope finite at black.
_TOE = 0.05


@dataclass(frozen=True)
class GreyMap:
    """A display curve under which speckle grows as the grey level to the power `exponent`.

    Scanners follow the logarithm with such a curve to darken faint echoes. Undoing it makes the
    speckle equally strong at every level. At the grey level `pivot` its slope is 1.
    """

    exponent: float = 0.0
    pivot: float = 1.0

    def undo(self, grey: Array) -> Array:
        if not self.exponent:
            return grey
        power = 1 - self.exponent
        bent = (abs(grey) * f32((1 - _TOE) / self.pivot) + f32(_TOE)) ** f32(power)
        return np.copysign((bent - f32(_TOE**power)) * f32(self._height), grey)

    def apply(self, straight: Array) -> Array:
        if not self.exponent:
            return straight
        power = 1 - self.exponent
        bent = (abs(straight) / f32(self._height) + f32(_TOE**power)) ** f32(1 / power)
        return np.copysign((bent - f32(_TOE)) * f32(self.pivot / (1 - _TOE)), straight)

    @property
    def _height(self) -> float:
        return self.pivot / (1 - _TOE) / (1 - self.exponent)


@dataclass(frozen=True)
class Units:
    """Intensity relative to `level`, a typical pixel, so that float32 serves any scale."""

    domain: str
    level: float
    log_scale: float = 1.0
    grey_map: GreyMap = GreyMap()

    @property
    def _per_neper(self) -> float:
        return DECIBELS_PER_NEPER if self.domain == "db" else self.log_scale

    @property
    def _origin(self) -> Array:
        return self.grey_map.undo(f32(self.level))

    @property
    def intensity_scale(self) -> float:
        """The image's own intensity at `level`. Log-compressed data has none."""
        if self.domain == "db":
            return 10 ** float(np.clip(self.level / 10, -300, 300))
        return {"intensity": self.level, "amplitude": self.level**2, "log": 1.0}[self.domain]

    def to_intensity(self, values: Array) -> Array:
        """Negative linear values are dark: zero. An overflow gives inf, for the caller to see."""
        with np.errstate(over="ignore"):
            if self.domain not in LINEAR_DOMAINS:
                return np.exp((self.grey_map.undo(values) - self._origin) / f32(self._per_neper))
            relative = np.maximum(values, 0) / f32(self.level)
            return relative * relative if self.domain == "amplitude" else relative

    def from_intensity(self, intensity: Array) -> Array:
        if self.domain not in LINEAR_DOMAINS:
            return self.grey_map.apply(np.log(intensity) * f32(self._per_neper) + self._origin)
        return (np.sqrt(intensity) if self.domain == "amplitude" else intensity) * f32(self.level)
