"""Shi and Osher's relaxed inverse scale space flow."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import floor
from typing import Annotated

import numpy as np

from napari_despeckle.methods import total_variation as tv
from napari_despeckle.methods.block import Block, Estimate
from napari_despeckle.methods.declaration import Parameter, method
from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.tv import Quadratic, Stop

# Each step adds this share of the residual to v.
_STEP = 0.2
_EACH_STEP = Stop(3e-3, 60)
_MOST_STEPS = 60
# Fitted for PSNR on photographs under simulated speckle: how grain brings the stop forward.
_GRAIN_POWER = 0.1
# From the same: 1/λ over the automatic weight.
_WEIGHT = 2.3
# One bright outlier must not flood v.
_LARGEST_RATIO = 20


def _flow(block: Block, lam: float, alpha: float) -> Iterator[Array]:
    """w at equal times, by implicit Euler steps, each of which is a TV problem."""
    log_f, dt = np.log(block.intensity), _STEP / alpha
    level = block.settle("start", lambda: block.mean(log_f))
    # At a high contrast v winds up, and would carry w far beyond the data.
    box = (min(level, float(log_f.min())), max(level, float(log_f.max())))
    solver = tv.solver(block, np.full_like(log_f, level), box=box)
    v = np.zeros_like(log_f)
    fidelity = f32(lam * (1 + _STEP))

    def model(before: Array, w: Array) -> Quadratic:
        r = np.exp(log_f - w)
        step = 1 / (fidelity * np.maximum(r, 1) + f32(1 / dt))
        return w + step * (fidelity * (r - 1) + f32(lam) * v - (w - before) / f32(dt)), step

    while True:
        before = solver.u.copy()
        yield before
        solver.solve(partial(model, before), _EACH_STEP, lambda _: block.progress(0))
        v += f32(_STEP) * (np.minimum(np.exp(log_f - solver.u), _LARGEST_RATIO) - 1)


@method(
    "Inverse scale space",
    tv.FAMILY,
    "Shi and Osher 2008, as compared by Li, Ng and Shen",
    settles=True,
)
def inverse_scale_space(
    block: Block,
    lam: Annotated[float | None, Parameter("λ. Less makes detail return later.", 1e-4, 1e6)] = None,
    alpha: Annotated[
        float | None, Parameter("α, the rate at which v gathers the residual: λ/4.", 1e-6, 1e6)
    ] = None,
) -> Estimate:
    """Lets detail return to a constant image until the residual has the speckle's variance.

    The flow is w_t = div(∇w/|∇w|) + λ (f e^-w - 1 + v), v_t = α (f e^-w - 1), with u = e^w.
    """
    lam = lam or 1 / (_WEIGHT * tv.relative_weight(block))
    flow = _flow(block, lam, alpha or lam / 4)
    latest = [next(flow), next(flow)]
    steps = 1

    def advance() -> None:
        nonlocal steps
        latest[:], steps = (latest[1], next(flow)), steps + 1
        block.progress(steps / (steps + 5))

    def stopping_time() -> float:
        before = np.inf
        while (
            power := tv.residual_power(block, np.exp(latest[1])) * block.grain**_GRAIN_POWER
        ) > 1 and steps < _MOST_STEPS:
            before = power
            advance()
        return steps - max(1 - power, 0) / (before - power) if before > power else steps

    stopped = block.settle("time", stopping_time)
    time = min(stopped / block.strength, 4 * _MOST_STEPS)
    if time < steps - 1:
        flow = _flow(block, lam, alpha or lam / 4)
        latest[:], steps = islice(flow, floor(time), floor(time) + 2), floor(time) + 1
    while steps < time:
        advance()
    w = latest[1] + f32(steps - time) * (latest[0] - latest[1])
    return Estimate(np.exp(w), steps, stopped < _MOST_STEPS)
