"""Filters whose weights depend on the pixel: over a window, or by diffusion.

The arrays are padded with invalid pixels and flattened. A neighbour is then a fixed offset, in
2D or 3D, and every inner loop is a plain run of memory.
"""

from collections.abc import Callable, Sequence

import numpy as np

from napari_despeckle.numerics.compiled import Array, f32, in_threads, inlined, kernel, single

RUN = 1024
_RUN_TAPS_PER_CALL = 10_000


class Padded:
    def __init__(self, shape: Sequence[int], radii: Sequence[int], valid: Array | None) -> None:
        self._inner = tuple(slice(r, r + n) for r, n in zip(radii, shape, strict=True))
        self._shape = tuple(n + 2 * r for r, n in zip(radii, shape, strict=True))
        self.strides = np.cumprod((1, *self._shape[:0:-1]))[::-1].copy()
        self.present = self.pad(1 if valid is None else valid)
        self.first = int(self.strides @ radii)
        self.end = self.present.size - self.first
        self.steps = np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T - radii

    def pad(self, values: Array | float) -> Array:
        padded = np.zeros(self._shape, np.float32)
        padded[self._inner] = values
        return padded.ravel()

    def crop(self, flat: Array) -> Array:
        return flat.reshape(self._shape)[self._inner]

    def apply(
        self,
        run: Callable[..., None],
        *inputs: Array,
        workers: int,
        progress: Callable[[float], None],
    ) -> Array:
        """Calls a kernel on one stretch at a time, so that threads can share it and it can stop."""
        out = np.zeros_like(self.present)
        length = RUN * max(1, _RUN_TAPS_PER_CALL // len(self.steps))

        def stretch(start: int) -> None:
            work = np.zeros((4, RUN), np.float32)
            run(*inputs, self.present, start, min(start + length, self.end), work, out)
            progress(start / self.end)

        in_threads(stretch, range(self.first, self.end, length), workers)
        return out


@inlined
def decay(x: float) -> float:
    """exp(-x) to about five digits, in operations that vectorise."""
    y = min(x, f32(40)) * f32(1 / 16)
    e = f32(1) / (f32(1) + y * (f32(1) + y * (f32(1 / 2) + y * (f32(1 / 6) + y * f32(1 / 24)))))
    e *= e
    e *= e
    e *= e
    return e * e


@kernel
def _exponential_mean(
    values: Array,
    rates: Array,
    offsets: Array,
    distances: Array,
    present: Array,
    first: int,
    end: int,
    work: Array,
    out: Array,
) -> None:
    ring, count, total, weights = work[0], work[1], work[2], work[3]
    for start in range(first, end, RUN):
        size = min(RUN, end - start)
        rate, answer = rates[start:], out[start:]
        for i in range(size):
            ring[i] = count[i] = total[i] = weights[i] = 0
        for tap in range(offsets.size):
            other, there = values[start + offsets[tap] :], present[start + offsets[tap] :]
            for i in range(size):
                ring[i] += other[i]
                count[i] += there[i]
            distance = distances[tap]
            # Neighbours at one distance share a weight.
            if tap + 1 == offsets.size or distances[tap + 1] != distance:
                for i in range(size):
                    weight = decay(rate[i] * distance)
                    total[i] += weight * ring[i]
                    weights[i] += weight * count[i]
                    ring[i] = count[i] = 0
        for i in range(size):
            answer[i] = total[i] / max(weights[i], f32(1e-30))


def exponential_mean(
    values: Array,
    rates: Array,
    radii: Sequence[int],
    spacing: Sequence[float],
    valid: Array | None,
    workers: int,
    progress: Callable[[float], None],
) -> Array:
    """The mean under weights exp(-rate × distance), with each pixel's own rate."""
    grid = Padded(values.shape, radii, valid)
    distances = single(np.linalg.norm(grid.steps * spacing, axis=1))
    order = np.argsort(distances)
    inputs = (grid.pad(values) * grid.present, grid.pad(rates), (grid.steps @ grid.strides)[order])
    return grid.crop(
        grid.apply(_exponential_mean, *inputs, distances[order], workers=workers, progress=progress)
    )


@inlined
def _if_within(value: float, centre: float, low: float, high: float) -> tuple[float, float]:
    """1 and the step from the centre, or two zeros."""
    inside = (value >= low * centre) & (value <= high * centre)
    return f32(1) if inside else f32(0), value - centre if inside else f32(0)


@kernel
def _moments_within(
    values: Array,
    centres: Array,
    bounds: Array,
    offsets: Array,
    variance: Array,
    present: Array,
    first: int,
    end: int,
    work: Array,
    out: Array,
) -> None:
    count, total, squares = work[0], work[1], work[2]
    low, high = bounds[0], bounds[1]
    for start in range(first, end, RUN):
        size = min(RUN, end - start)
        own, centre, mean, spread = values[start:], centres[start:], out[start:], variance[start:]
        for i in range(size):
            count[i], total[i] = _if_within(own[i], centre[i], low, high)
            squares[i] = total[i] * total[i]
        # Opposite neighbours go together, which halves the traffic to the sums.
        for offset in offsets[: offsets.size // 2]:
            ahead, behind = values[start + offset :], values[start - offset :]
            for i in range(size):
                one, step = _if_within(ahead[i], centre[i], low, high)
                other, back = _if_within(behind[i], centre[i], low, high)
                count[i] += one + other
                total[i] += step + back
                squares[i] += step * step + back * back
        for i in range(size):
            shift = total[i] / max(count[i], f32(1))
            mean[i] = centre[i] + shift
            spread[i] = max(squares[i] - total[i] * shift, f32(0)) / max(count[i] - f32(1), f32(1))


def moments_within(
    values: Array,
    centres: Array,
    bounds: tuple[float, float],
    radii: Sequence[int],
    valid: Array | None,
    workers: int,
    progress: Callable[[float], None],
) -> tuple[Array, Array]:
    """The mean and variance of the neighbours between `bounds` times the pixel's centre.

    Centres are positive. Where no neighbour counts, the mean is the centre.
    """
    grid = Padded(values.shape, radii, valid)
    variance = np.zeros_like(grid.present)
    # No bounds take in a negative value, so the kernel need not ask what is present.
    marked = np.where(grid.present > 0, grid.pad(values), f32(-1))
    inputs = (marked, grid.pad(centres), single(bounds), grid.steps @ grid.strides)
    mean = grid.apply(_moments_within, *inputs, variance, workers=workers, progress=progress)
    return grid.crop(mean), grid.crop(variance)


@kernel
def _diffuse(
    u: Array,
    present: Array,
    strides: Array,
    gains: Array,
    first: int,
    end: int,
    scale: float,
    rate: float,
    work: Array,
    conductance: Array,
    out: Array,
) -> None:
    pull, power, weight_sum = work[0], work[1], f32(2) * gains.sum()
    for start in range(first, end, RUN):
        size = min(RUN, end - start)
        here, result = u[start:], conductance[start:]
        for i in range(size):
            pull[i] = power[i] = 0
        for axis in range(strides.size):
            gain = gains[axis] / weight_sum
            for offset in (-strides[axis], strides[axis]):
                other, there = u[start + offset :], present[start + offset :]
                for i in range(size):
                    difference = there[i] * (other[i] - here[i])
                    pull[i] += gain * difference
                    power[i] += gain * difference * difference
        for i in range(size):
            level = max(here[i] + pull[i], f32(1e-15))
            variation = (power[i] + power[i] - pull[i] * pull[i]) / level / level
            result[i] = min(scale * (f32(1) + scale) / (variation + scale * scale), f32(1))
    for start in range(first, end, RUN):
        size = min(RUN, end - start)
        here, own, inside, result = u[start:], conductance[start:], present[start:], out[start:]
        for i in range(size):
            pull[i] = 0
        for axis in range(strides.size):
            ahead, behind, gain = (
                start + strides[axis],
                start - strides[axis],
                gains[axis] / weight_sum,
            )
            after, after_in, after_own = u[ahead:], present[ahead:], conductance[ahead:]
            before, before_in = u[behind:], present[behind:]
            for i in range(size):
                inflow = after_in[i] * after_own[i] * (after[i] - here[i])
                pull[i] += gain * (inflow + before_in[i] * own[i] * (before[i] - here[i]))
        for i in range(size):
            result[i] = here[i] + rate * inside[i] * pull[i]


def diffuse_by_variation(
    values: Array,
    scales: Sequence[float],
    rate: float,
    spacing: Sequence[float],
    valid: Array | None,
    progress: Callable[[float], None],
) -> Array:
    """One explicit diffusion step for each q₀² in `scales`.

    The conductance is 1 / (1 + (q² - q₀²) / (q₀² (1 + q₀²))), at most 1, where q is the
    coefficient of variation that the nearest neighbours give.
    """
    grid = Padded(values.shape, [1] * values.ndim, valid)
    u, gains = grid.pad(values), single(np.power(spacing, -2.0))
    out, conductance, work = u.copy(), np.zeros_like(u), np.zeros((2, RUN), np.float32)
    for done, scale in enumerate(scales):
        geometry = (grid.present, grid.strides, gains, grid.first, grid.end)
        _diffuse(u, *geometry, f32(max(scale, 1e-12)), f32(rate), work, conductance, out)
        u, out = out, u
        progress(done / len(scales))
    return grid.crop(u)
