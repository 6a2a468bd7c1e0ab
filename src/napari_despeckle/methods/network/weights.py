"""The weights of `learned`: those in the package, and the files that `adapt` writes.

There are two networks of the same shape, for speckle and for photon noise. Such a file is a NumPy
archive of plain numbers, with a kernel and a bias for each layer of each.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from hashlib import sha256
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import TypedDict
from zipfile import ZIP_STORED, ZipFile

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.methods.network.inputs import CONDITIONS
from napari_despeckle.methods.network.onnx_file import convolutions
from napari_despeckle.numerics.arrays import Array, single
from napari_despeckle.numerics.onnx_session import OnnxModel

WEIGHTS = Path(__file__).with_name("learned.onnx")
WEIGHTS_SHA256 = "3521f41c588aaa7f1603ed88a3166a6474b751409454d2ff626cfe931cea1bef"
RELEASED = {
    "napari-despeckle 0.1.0": "6795014ac7b9f0ba03d6f15734710e233c9cd3780f72d99d5ba0ae20ee6c313a",
    "napari-despeckle 0.3.0": "38e6bd52564d92f7b2925e5f55eba23f1024680e112fc3897f14d56309bf1da4",
}
"""The checksums of the weights in those releases whose recipes do not record them."""

_WAY_OUT = "Reinstall napari-despeckle, or use another method, such as block_matching."
_MOST_BYTES = 3_000_000
_SHOWN_DIGITS = 12
_PARTS = ("kernel", "bias")

Layers = Mapping[str, tuple[Array, Array]]
"""By name, a kernel as (row, column, input, output) and its bias."""
SPECKLE, PHOTONS = "speckle", "photons"
Networks = Mapping[str, Layers]
"""The layers for `SPECKLE` and for `PHOTONS`."""


class Weights(TypedDict):
    """Weights are named in a recipe by their file, or None for the package's, and its SHA-256."""

    path: str | None
    sha256: str | None


def shipped() -> Weights:
    """The name of the weights in the package."""
    return Weights(path=None, sha256=WEIGHTS_SHA256)


def shipped_model() -> OnnxModel:
    """The network in the package."""
    return OnnxModel("learned", WEIGHTS, WEIGHTS_SHA256, _WAY_OUT)


def checked_weights(value: object) -> Weights | None:
    """The name of the weights in a file or from a recipe; None for those in the package.

    Only a file is read, so that a recipe opens without its weights.
    """
    if isinstance(value, str | PathLike):
        return present(Weights(path=str(Path(value).expanduser().absolute()), sha256=None))
    if isinstance(value, Mapping) and value.keys() == {"path", "sha256"}:
        path, checksum = value["path"], value["sha256"]
        is_checksum = isinstance(checksum, str) and re.fullmatch("[0-9a-f]{64}", checksum)
        if isinstance(path, str | None) and (is_checksum or (path and checksum is None)):
            return None if value == shipped() else Weights(path=path, sha256=checksum)
    raise DespeckleError(f"weights must be the path of a file that adapt wrote, not {value!r}.")


def present(named: Weights) -> Weights:
    """The weights that are now where `named` says. A bad file is refused."""
    if named["path"] is None:
        return shipped()
    content = _content(named["path"])
    _parsed(content, named["path"])
    return Weights(path=named["path"], sha256=sha256(content).hexdigest())


def notes_on_change(named: Weights, found: Weights) -> tuple[str, ...]:
    """What to tell the user if a recipe's weights are not those that were found."""
    old, new = named["sha256"], found["sha256"]
    if old is None or new is None or old == new:
        return ()
    if named["path"] is None:
        releases = (release for release, checksum in RELEASED.items() if checksum == old)
        release = next(releases, "the release that its made_by names")
        place, way = "this release", f"run the recipe with {release}"
    else:
        place, way = named["path"], "give a copy of the earlier file as weights"
    return (
        f"The recipe was made with other weights (SHA-256 {old[:_SHOWN_DIGITS]}) than those in "
        f"{place} ({new[:_SHOWN_DIGITS]}), so the pixels differ. For the old result, {way}.",
    )


def network_for(conditioning: Array) -> str:
    """The name of the network for an image with these maps of `CONDITIONS`."""
    return PHOTONS if conditioning[CONDITIONS.index("photons"), 0, 0] else SPECKLE


def networks_of(path: str | None, checksum: str | None) -> Networks:
    """Those in a file, which must still have this checksum; or else those in the package."""
    if path is None:
        return _networks_in(shipped_model())
    content = _content(path)
    if checksum not in (None, sha256(content).hexdigest()):
        raise DespeckleError(f"The weights in {path} were replaced during the run. Run it again.")
    return _parsed(content, path)


def file_content(networks: Networks) -> bytes:
    """The weights file of these networks, in float16 as the package's are."""
    arrays = {
        f"{network}.{name}.{kind}": array
        for network, layers in networks.items()
        for name, layer in layers.items()
        for kind, array in zip(_PARTS, layer, strict=True)
    }
    file = BytesIO()
    with ZipFile(file, "w") as archive:
        for name in sorted(arrays):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, np.ascontiguousarray(arrays[name], "<f2"))
    return file.getvalue()


@cache
def _networks_in(model: OnnxModel) -> Networks:
    content = model.content()
    return {name: convolutions(content, name == PHOTONS) for name in (SPECKLE, PHOTONS)}


def _content(path: str) -> bytes:
    reason = "there is no such file"
    try:
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(_MOST_BYTES)
    except OSError as error:
        reason = error.strerror or str(error)
    raise DespeckleError(
        f"The weights {path} cannot be read: {reason}. Give the path of a file that adapt wrote."
    )


def _array(archive: ZipFile, name: str, like: Array, dtype: str) -> Array:
    """A member of an archive, which must be finite, of this type and of the shape of `like`."""
    entry = archive.getinfo(f"{name}.npy")
    # Reading it whole checks its CRC.
    member = BytesIO(archive.read(entry) if entry.compress_type == ZIP_STORED else b"")
    np.lib.format.read_magic(member)
    header = np.lib.format.read_array_header_1_0(member)
    array = np.frombuffer(member.read(), dtype).reshape(like.shape)
    if header != (like.shape, False, array.dtype) or not np.isfinite(array).all():
        raise ValueError(name)
    return single(array)


def _layers(archive: ZipFile, prefix: str, like: Layers, dtype: str) -> Layers:
    return {
        name: (
            _array(archive, f"{prefix}{name}.kernel", kernel, dtype),
            _array(archive, f"{prefix}{name}.bias", bias, dtype),
        )
        for name, (kernel, bias) in like.items()
    }


def _parsed(content: bytes, path: str) -> Networks:
    """The networks in a file's content, which must have the layers of this release's."""
    own = networks_of(None, None)
    # Damage shows as errors of many kinds, from the archive and from the arrays' headers.
    with suppress(Exception), ZipFile(BytesIO(content)) as archive:
        count = len(archive.namelist()) / (len(_PARTS) * len(own[SPECKLE]))
        if count == len(own):
            return {name: _layers(archive, f"{name}.", own[name], "<f2") for name in own}
        if count == 1:
            # Version 0.4.0 wrote one network for all noise.
            return dict.fromkeys(own, _layers(archive, "", own[SPECKLE], "<f4"))
    raise DespeckleError(
        f"The weights {path} are damaged, or were not written by adapt for this release's network. "
        "Copy the file again, or run adapt again."
    )
