"""The reader and the sample data that napari calls. They return plain tuples."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.dicom import is_ultrasound, read_dicom
from napari_despeckle.speckle import simulate

LayerData = list[tuple[Any, dict[str, Any], str]]


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else [Path(part) for part in path]


def get_reader(path: str | Sequence[str]) -> Callable[[Any], LayerData] | None:
    """Other modalities have series, orientation and windows, which other readers know better."""
    return _read if all(is_ultrasound(part) for part in _paths(path)) else None


def _read(path: str | Sequence[str]) -> LayerData:
    return [layer for part in _paths(path) for layer in _scan(part, part.stem)]


def _scan(path: Path, name: str) -> LayerData:
    try:
        picture = read_dicom(path)
    except DespeckleError as error:
        raise DespeckleError(f"{path.name}: {error}") from error
    options = {
        "name": name,
        "rgb": picture.rgb,
        "scale": [axis.step for axis in picture.axes],
        "units": [axis.unit for axis in picture.axes],
        "axis_labels": [axis.label for axis in picture.axes],
        "metadata": {"notes": list(picture.notes)},
    }
    return [(picture.data, options, "image")]


def _example(key: str, name: str) -> LayerData:
    from pydicom import examples

    return _scan(examples.get_path(key), name)


def lymph_node() -> LayerData:
    return _example("jpeg2k", "lymph node")


def cardiac_cine() -> LayerData:
    return _example("ybr_color", "cardiac cine")


def curved_array() -> LayerData:
    return _example("palette_color", "curved array")


def _simulated(name: str, noisy: Any, truth: Any) -> LayerData:
    shared = {"contrast_limits": (0, 255)}
    return [
        (truth, shared | {"name": f"{name} truth", "visible": False}, "image"),
        (noisy, shared | {"name": name}, "image"),
    ]


def bmode_phantom() -> LayerData:
    return _simulated("phantom", *simulate.bmode_phantom())


def texture_mosaic() -> LayerData:
    return _simulated("mosaic", *simulate.texture_mosaic())
