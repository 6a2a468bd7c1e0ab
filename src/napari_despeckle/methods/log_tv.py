"""TV on the logarithm: Durand, Fadili and Nikolova eq. 11, and Gilboa's adaptive form."""

from math import sqrt
from typing import Annotated

import numpy as np

from napari_despeckle.methods import total_variation as tv
from napari_despeckle.methods.block import Block, Estimate
from napari_despeckle.methods.declaration import MaxIterations, Parameter, Tolerance, method
from napari_despeckle.numerics.compiled import f32
from napari_despeckle.numerics.tv import Stop


@method(
    "Log TV",
    tv.FAMILY,
    "Durand, Fadili and Nikolova 2009, eq. 11; adaptive as in Gilboa, Sochen and Zeevi",
    uses_lambda=lambda given: given.get("adaptive", False),
)
def log_tv(
    block: Block,
    weight: Annotated[
        float | None,
        Parameter(
            "The weight of TV(log u); on log-compressed data, in grey levels.", in_grey_levels=True
        ),
    ] = None,
    adaptive: Annotated[
        bool, Parameter("Lower the weight where a first pass removed texture.")
    ] = False,
    tolerance: Tolerance = 2e-4,
    max_iterations: MaxIterations = Stop.max_iterations,
) -> Estimate:
    """Minimises ½‖w - log f‖² + weight TV(w). The fastest of the TV methods."""
    noise, data = block.noise, np.log(block.intensity)
    if weight is None:
        weight = block.strength * tv.log_weight(block)
    else:
        weight /= noise.log_scale
    weights = np.full_like(data, np.clip(weight, 1e-20, 1e8))
    solver = tv.solver(block, data)
    if adaptive:
        solver.solve((data, weights), tv.ROUGH, block.part(0, 0.3).progress)
        radius = 3 * sqrt(block.grain)
        weights /= tv.local_excess(block, data - solver.u, noise.log_deviation**2, radius)
        block = block.part(0.3, 1)
    converged = solver.solve((data, weights), Stop(tolerance, max_iterations), block.progress)
    lambda_map = 1 / (weights * f32(noise.log_scale)) if adaptive else None
    return Estimate(np.exp(solver.u), solver.iterations, converged, lambda_map)
