"""The network of `learned`."""

from pathlib import Path

from napari_despeckle.numerics.compiled import Array
from napari_despeckle.numerics.network import Network

WEIGHTS = Path(__file__).with_name("learned.onnx")
# A network with one changed byte still loads, and gives a wrong image.
WEIGHTS_SHA256 = "38e6bd52564d92f7b2925e5f55eba23f1024680e112fc3897f14d56309bf1da4"

_WAY_OUT = "Reinstall napari-despeckle, or use another method, such as block_matching."


def run_network(image: Array, deviation: Array, traits: Array, workers: int) -> Array:
    """The image without its noise. `network_inputs` describes the arguments."""
    inputs = {
        "image": image[None, None],
        "deviation": deviation[None, None],
        "traits": traits[None],
    }
    return Network("learned", WEIGHTS, WEIGHTS_SHA256, _WAY_OUT).run(inputs, workers)[0, 0]
