"""The total-variation core: every TV model here is solved through it.

It minimises  Σ (u - target)² / (2 weight) + TV(u)  within a box, by Chambolle and Pock's
accelerated primal-dual method with a step for each pixel. TV uses forward differences. A pixel
of weight zero is left out: no difference is taken across it.

Other data terms come in as a function that gives their local quadratic model at the current u.
A point where u minimises its own model satisfies the original Euler-Lagrange equation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite, sqrt
from typing import Any

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array, as_volume, f32, inlined, kernel, single

Quadratic = tuple[Array, Array]
"""The target and the weight of each pixel."""

_SWEEPS_PER_CHECK = 10
_ACCELERATION = 0.4
_SMALLEST_STEP = 0.002
# Bounds the dual step, whose square must fit float32.
_TINY = np.float32(1e-12)


@inlined
def _cut(difference: float, here: float, there: float) -> float:
    return difference if min(here, there) > 0 else f32(0)


@inlined
def _primal_row(
    u: Array, lead: Array, target: Array, weight: Array, flow: Array, state: Array
) -> None:
    step, momentum, low, high = state[0], state[1], state[3], state[4]
    share = step / (f32(1) + step)
    for x in range(u.size):
        old = u[x]
        new = min(max(old + share * (target[x] + weight[x] * flow[x] - old), low), high)
        u[x] = new
        lead[x] = new + momentum * (new - old)


@inlined
def _divergence_row(dual: Array, row: int, height: int, gains: Array, flow: Array) -> None:
    """The dual has a leading zero column and a trailing zero row, so no loop has an edge case."""
    across, before = dual[0, row, 1:], dual[0, row]
    down, above = dual[1, row, 1:], dual[1, row - 1, 1:]
    gain_x, gain_y, gain_z = gains[0], gains[1], gains[2]
    for x in range(flow.size):
        flow[x] = gain_x * (across[x] - before[x]) + gain_y * (down[x] - above[x])
    if dual.shape[0] == 3:
        deep, front = dual[2, row, 1:], dual[2, max(row - height, -1), 1:]
        for x in range(flow.size):
            flow[x] += gain_z * (deep[x] - front[x])


@inlined
def _difference_row(
    here: Array, there: Array, weight: Array, other: Array, gain: float, out: Array, most: Array
) -> None:
    for x in range(there.size):
        out[x] = _cut(gain * (there[x] - here[x]), weight[x], other[x])
        most[x] = max(most[x], other[x])


@inlined
def _gradient_row(
    u: Array, weight: Array, row: int, height: int, gains: Array, work: Array
) -> None:
    """Fills work[0:3] with the gradient, and work[3] with the neighbours' largest weight."""
    here, own, most = u[row], weight[row], work[3]
    below = row if (row + 1) % height == 0 else row + 1
    beneath, under, right, beside = u[below], weight[below], here[1:], own[1:]
    slope_x, slope_y, gain_y = work[0], work[1], gains[1]
    for x in range(here.size):
        slope_y[x] = _cut(gain_y * (beneath[x] - here[x]), own[x], under[x])
        most[x] = under[x]
    _difference_row(here, right, own, beside, gains[0], slope_x, most)
    if u.shape[0] > height:
        behind = row if row + height >= u.shape[0] else row + height
        _difference_row(here, u[behind], own, weight[behind], gains[2], work[2], most)


@inlined
def _dual_row(
    dual: Array, row: int, weight: Array, work: Array, step: float, isotropic: bool
) -> None:
    one = f32(1)
    slope_x, slope_y, slope_z, most = work[0], work[1], work[2], work[3]
    across, down = dual[0, row, 1:], dual[1, row, 1:]
    if not isotropic:
        for axis in range(dual.shape[0]):
            part, slope = dual[axis, row, 1:], work[axis]
            for x in range(weight.size):
                moved = part[x] + step / (weight[x] + most[x] + _TINY) * slope[x]
                part[x] = min(max(moved, -one), one)
    elif dual.shape[0] == 2:
        for x in range(weight.size):
            rate = step / (weight[x] + most[x] + _TINY)
            a, b = across[x] + rate * slope_x[x], down[x] + rate * slope_y[x]
            shrink = one / np.sqrt(max(a * a + b * b, one))
            across[x], down[x] = a * shrink, b * shrink
    else:
        deep = dual[2, row, 1:]
        for x in range(weight.size):
            rate = step / (weight[x] + most[x] + _TINY)
            a, b = across[x] + rate * slope_x[x], down[x] + rate * slope_y[x]
            c = deep[x] + rate * slope_z[x]
            shrink = one / np.sqrt(max(a * a + b * b + c * c, one))
            across[x], down[x], deep[x] = a * shrink, b * shrink, c * shrink


@kernel
def _sweep(
    u: Array,
    lead: Array,
    dual: Array,
    target: Array,
    weight: Array,
    height: int,
    gains: Array,
    work: Array,
    schedule: Array,
    isotropic: bool,
) -> None:
    """One iteration for each row of `schedule`, in a single pass over memory.

    Each iteration trails the one before by the least distance that its data allow, so the rows
    in use stay in the cache.
    """
    rows = len(u)
    lag = 1 if rows == height else height
    flow = work[4]
    for front in range(rows + lag * len(schedule)):
        for iteration in range(len(schedule)):
            row, state = front - lag * iteration, schedule[iteration]
            if 0 <= row < rows:
                _divergence_row(dual, row, height, gains, flow)
                _primal_row(u[row], lead[row], target[row], weight[row], flow, state)
            row -= lag
            if 0 <= row < rows:
                _gradient_row(lead, weight, row, height, gains, work)
                _dual_row(dual, row, weight[row], work, state[2], isotropic)


@kernel
def _gap(
    u: Array,
    dual: Array,
    target: Array,
    weight: Array,
    height: int,
    gains: Array,
    work: Array,
    box: Array,
    isotropic: bool,
) -> tuple[float, float]:
    """The duality gap, which bounds Σ (u - minimiser)² / (2 weight), and the data term."""
    rows, width = u.shape
    flow = work[4]
    slope_x, slope_y, slope_z = work[0], work[1], work[2]
    low, high = box[0], box[1]
    gap = removed = 0.0
    for row in range(rows):
        _divergence_row(dual, row, height, gains, flow)
        _gradient_row(u, weight, row, height, gains, work)
        across, down, deep = dual[0, row, 1:], dual[1, row, 1:], dual[-1, row, 1:]
        here, aim, own = u[row], target[row], weight[row]
        row_gap = row_removed = f32(0)
        for x in range(width):
            a, b, c = slope_x[x], slope_y[x], slope_z[x]
            length = np.sqrt(a * a + b * b + c * c) if isotropic else abs(a) + abs(b) + abs(c)
            free = aim[x] + own[x] * flow[x]
            boxed = min(max(free, low), high)
            half = f32(0.5) / max(own[x], f32(1e-30)) if own[x] > 0 else f32(0)
            row_gap += length - a * across[x] - b * down[x] - c * deep[x]
            row_gap += half * (here[x] - boxed) * (here[x] + boxed - free - free)
            row_removed += half * (here[x] - aim[x]) * (here[x] - aim[x])
        gap += row_gap
        removed += row_removed
    return gap, removed


@dataclass(frozen=True)
class Stop:
    """Stop when the duality gap is `tolerance` of the data term.

    The error is then certainly below sqrt(tolerance) of what was removed, in root mean square.
    """

    tolerance: float = 1e-3
    max_iterations: int = 3000


class TotalVariation:
    """A solver's state. It is kept between calls, so a changed problem starts warm."""

    def __init__(
        self,
        start: Array,
        *,
        valid: Array | None = None,
        spacing: Sequence[float] | None = None,
        isotropic: bool = True,
        box: tuple[float, float] = (-3e38, 3e38),
        first_step: float = 2.0,
        positive: bool = False,
    ) -> None:
        """`positive` is for data terms with a pole at zero: u at most halves between models."""
        self._first_step, self._positive = first_step, positive
        self.u: Array = np.array(start, np.float32, order="C")
        self.iterations = 0
        depth, self._height, self._width = as_volume(self.u).shape
        self._lead = self._rows(np.empty_like(self.u))
        directions = 2 if depth == 1 else 3
        self._dual = np.zeros((directions, depth * self._height + 1, self._width + 1), np.float32)
        self._work = np.zeros((5, self._width), np.float32)
        self._gains = np.zeros(3, np.float32)
        self._gains[:directions] = 1 / np.array(spacing or (1, 1, 1))[::-1][:directions]
        self._valid, self._isotropic, self._box = valid, isotropic, single(box)

    def _rows(self, array: Array) -> Array:
        return single(array).reshape(-1, self._width)

    def _prepare(self, model: Quadratic) -> Quadratic:
        target, weight = model
        weight = np.broadcast_to(weight, self.u.shape)
        if self._valid is not None:
            weight = np.where(self._valid, weight, f32(0))
        return self._rows(target), self._rows(weight)

    def _advance(self, model: Quadratic, step: float, sweeps: int, acceleration: float) -> float:
        norm = 2 * float(self._gains @ self._gains)
        schedule = []
        for _ in range(sweeps):
            following = max(step / sqrt(1 + 2 * acceleration * step), _SMALLEST_STEP)
            schedule.append((step, following / step, 1 / (norm * following), *self._box))
            step = following
        geometry: Any = (self._height, self._gains, self._work, single(schedule), self._isotropic)
        _sweep(self._rows(self.u), self._lead, self._dual, *model, *geometry)
        self.iterations += sweeps
        return step

    def relax(self, model: Quadratic, sweeps: int, step: float) -> None:
        """A fixed number of iterations at a fixed step, for use inside another iteration."""
        self._advance(self._prepare(model), step, sweeps, 0)

    def solve(
        self,
        data_term: Quadratic | Callable[[Array], Quadratic],
        stop: Stop,
        progress: Callable[[float], None],
    ) -> bool:
        """Iterates until `stop`, and says whether the tolerance was met."""
        model = self._prepare(data_term(self.u) if callable(data_term) else data_term)
        step = min(self._first_step, 0.3) if self.iterations else self._first_step
        for done in range(0, stop.max_iterations, _SWEEPS_PER_CHECK):
            sweeps = min(_SWEEPS_PER_CHECK, stop.max_iterations - done)
            least = self.u * f32(0.5) if self._positive else None
            step = self._advance(model, step, sweeps, _ACCELERATION)
            if least is not None:
                np.maximum(self.u, least, out=self.u)
            if callable(data_term):
                model = self._prepare(data_term(self.u))
            geometry: Any = (self._height, self._gains, self._work, self._box, self._isotropic)
            gap, removed = _gap(self._rows(self.u), self._dual, *model, *geometry)
            if not isfinite(gap):
                raise DespeckleError(
                    "TV overflowed: the parameters are too extreme for these data."
                )
            if gap <= stop.tolerance * removed:
                return True
            # The gap falls about as the square of the iteration count.
            progress(sqrt(stop.tolerance * removed / gap))
        return False
