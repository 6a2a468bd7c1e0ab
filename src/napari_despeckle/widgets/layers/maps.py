"""A result's residual and λ-map, which become layers when somebody wants to see them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from napari.utils import Colormap

from napari_despeckle.noise.model import NoiseModel
from napari_despeckle.widgets.layers import placing
from napari_despeckle.widgets.layers.finished import SUGGESTED_LIMITS, Finished
from napari_despeckle.widgets.layers.records import KEY, belonging_to, made_from, record_of, role_of

_DIVERGING = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="residual")
# Between this and 1 to each side, napari's colour bar has a single tick.
_WIDEST_WITH_TICKS = 0.75
_IN_3D = ("rendering", "depiction", "plane", "experimental_clipping_planes")


@dataclass(frozen=True)
class Maps:
    residual: Any
    lambda_map: Any
    noise: NoiseModel
    lambda_kind: str = "suggested"
    lambda_limits: Sequence[float] = SUGGESTED_LIMITS
    placed: dict[str, Any] = field(default_factory=dict)
    """Where they lie."""

    @classmethod
    def of(cls, finished: Finished, placed: dict[str, Any]) -> "Maps":
        result = finished.result
        arrays = finished.data("residual"), finished.data("lambda_map")
        return cls(*arrays, result.noise, result.lambda_kind, finished.lambda_limits, placed)

    def put(self, viewer: Any, source: Any, result: Any, role: str, existing: Any) -> Any:
        """Adds the layer of one role under the result, or updates `existing`."""
        if role == "residual":
            # Three deviations of the speckle, so that a weaker residual looks pale.
            variance = max(model.variance for model in self.noise.channels or [self.noise])
            spread = 3 * variance**0.5
            spread = spread if spread < _WIDEST_WITH_TICKS else 1
            data, suffix = self.residual, "residual f/u"
            style = {"colormap": _DIVERGING, "contrast_limits": (1 - spread, 1 + spread)}
        else:
            data, suffix = self.lambda_map, f"λ {self.lambda_kind}"
            style = {"colormap": "viridis", "contrast_limits": self.lambda_limits}
        record = record_of(result) | made_from(source) | belonging_to(result)
        record |= {"role": role, "lambda_kind": self.lambda_kind}
        shared = {key: result.metadata[key] for key in ("recipe", "file") if key in result.metadata}
        state = source.as_layer_data_tuple()[1]
        options = self.placed | style | placing.OPAQUE | {key: state[key] for key in _IN_3D}
        options |= {"rgb": False, "visible": False, "metadata": shared | {KEY: record}}
        options["name"] = record["name"] = name = f"{record.get('name', result.name)} {suffix}"
        placing.rename(existing, name)
        at, reuse = viewer.layers.index(result), role_of(result) == "preview"
        layer = placing.put_image(viewer, existing, data, options, at, reuse=reuse)
        if layer is not existing:
            placing.show_colour_bar(layer)
        return layer
