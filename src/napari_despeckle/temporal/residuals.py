"""Finds anatomy that the frames do not share once they are aligned, from their residuals.

Like the tests of `change`, it gives an alarm from 0 to 1 for every 2 x 2 pixels. It looks only
where the pilots show something, and so can be more sensitive.
"""

import numpy as np

from napari_despeckle.numerics.arrays import Array
from napari_despeckle.numerics.cells import enlarged
from napari_despeckle.temporal.change import ramp, spread
from napari_despeckle.temporal.pilots import PER_CELL, Motions, Pilots

# All were fitted to lesions and organs that jitter under simulated speckle, and to still ones.
# The difference between the frame's pilot and the others' mean at which an alarm starts and is
# full, in noise deviations.
_MISSING = (0.93, 1.15)
# The blur in a pilot's pixels, and the gain, that take an alarm over the whole of its object.
_MISSING_SPREAD = (1.6, 10.0)
# The weight that the other frames must have kept for an alarm to be needed.
_KEPT = (0.3, 1.0)
# Persistent speckle leaves a lower normalised residual variance, which counts down to this.
_LEAST_RESIDUAL_VARIANCE = 0.6


def _inflation(residual_variance: Array, least: float) -> Array:
    """The factor by which the noise variance is raised, for a normalised residual variance.

    Where all frames differ, as in an OCT stack, they do so with heavy tails.
    """
    return np.maximum(residual_variance, least) * np.maximum(residual_variance, 1)


def inflation_amid_change(pilots: Pilots, motions: Motions) -> Array:
    """The factor on the noise variance in each cell of 8 pixels, as the neighbours differ there."""
    return _inflation(pilots.aligned(motions).others.residual_variance, 1)


def structure_alarm(pilots: Pilots, motions: Motions, weight: Array) -> Array:
    """The alarm where the frame's pilot differs from the others' mean, more than far around.

    `weight` is what the others have kept so far. Where they have none, no alarm is needed.
    """
    others = pilots.aligned(motions).others
    inflation = enlarged(_inflation(others.residual_variance, _LEAST_RESIDUAL_VARIANCE), PER_CELL)
    deviation = np.sqrt(others.variance * inflation * (1 + 1 / others.count))
    alarm = ramp(abs(others.mean) / deviation, _MISSING) * ramp(weight, _KEPT)
    return enlarged(spread(alarm, *_MISSING_SPREAD), 2)
