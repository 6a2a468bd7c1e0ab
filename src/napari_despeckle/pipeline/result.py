"""What `despeckle` returns."""

from dataclasses import dataclass
from typing import Any

from napari_despeckle.noise.model import NoiseModel
from napari_despeckle.pipeline.recipe import Recipe


@dataclass(frozen=True, eq=False)
class Result:
    """The arrays are NumPy's, or dask's for lazy input."""

    image: Any
    """In the input's shape, domain and units: float32, or the input's dtype for colour."""
    residual: Any
    """f/u in linear intensity: 1 where left out, NaN where the input was not finite."""
    lambda_map: Any
    lambda_kind: str
    """If "used", the method's λ(x), 0 where left out. If "suggested", the residual's local variance
    over the speckle's, 1 where left out."""
    noise: NoiseModel
    iterations: int | None
    """The most that any frame or tile took; None while lazy."""
    converged: bool | None
    recipe: Recipe
    notes: tuple[str, ...] = ()
    """What the user should know about this run, in words."""
