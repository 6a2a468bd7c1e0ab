"""The network of `learned`: on a GPU through onnxruntime, or else on the package's own layers.

Those use Winograd's convolution, which onnxruntime lacks on a processor.
"""

from functools import lru_cache

from napari_despeckle.methods.network.bands import despeckled
from napari_despeckle.methods.network.layers import ActiveCells
from napari_despeckle.methods.network.unet import UNet
from napari_despeckle.methods.network.weights import (
    Weights,
    network_for,
    networks_of,
    shipped_model,
)
from napari_despeckle.numerics.arrays import Array, single
from napari_despeckle.numerics.morphology import dilated
from napari_despeckle.numerics.onnx_session import OnnxModel


@lru_cache(maxsize=4)
def _unet(model: OnnxModel, name: str, path: str | None = None, sha256: str | None = None) -> UNet:
    """The U-Net of this name in `model`, with its own weights or those in a file."""
    return UNet(networks_of(path, sha256)[name])


def run_network(
    image: Array,
    deviation: Array,
    conditioning: Array,
    wanted: Array,
    workers: int,
    weights: Weights | None = None,
) -> Array:
    """The image without its noise. `inputs.py` describes the arguments.

    Only the cells that are `wanted` need be right. `weights` from a file run on the processor.
    """
    model = shipped_model()
    if weights or not model.has_gpu():
        name = network_for(conditioning)
        unet = _unet(model, name, **weights) if weights else _unet(model, name)
        active = ActiveCells(dilated(wanted, (1, 1)), workers)
        return despeckled(unet, single(image), single(deviation), single(conditioning), active)
    inputs = {
        "image": image[None, None],
        "deviation": deviation[None, None],
        "traits": conditioning[None],
    }
    return model.run(inputs)[0, 0]
