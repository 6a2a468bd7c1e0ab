"""Calipers, lines, boxes and text that were drawn over a scan, found by a small network."""

from pathlib import Path

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array, f32
from napari_despeckle.numerics.morphology import dilated, grown
from napari_despeckle.numerics.network import Network

NETWORK = Network(
    "mark finding",
    Path(__file__).with_name("marks.onnx"),
    "83dcf30e66cf9d07ae0e6122a73e1b9fada4ce42e3adf67379e02eb6256b170b",
    "Reinstall napari-despeckle.",
)
# The network's coarsest pixel, how far it sees, and the rows that it is given at once.
_CELL, _SIGHT, _ROWS = 8, 32, 512
# Log odds. A mark is sure somewhere, and takes in what is likely, across gaps of a cell.
_SURE, _LIKELY = 3.0, -0.5


def obstacles() -> tuple[str, ...]:
    """Why marks cannot be found, as a note."""
    try:
        NETWORK.session(1)
    except DespeckleError as error:
        return (f"Calipers and text on the tissue are filtered like the rest. {error}",)
    return ()


def find_marks(values: Array, tissue: Array, black: float, white: float) -> Array:
    """True on the marks of a plane, within the box around its tissue."""
    odds = np.full(values.shape, -_SURE, np.float32)
    if white <= black or not tissue.any() or obstacles():
        return odds > 0
    (top, bottom), (left, right) = (np.flatnonzero(tissue.any(axis))[[0, -1]] for axis in (1, 0))
    columns = slice(max(left // _CELL - 1, 0) * _CELL, right + _CELL)
    top, bottom = max(top // _CELL - 1, 0) * _CELL, min(bottom + _CELL, len(values))
    for start in range(top, bottom, _ROWS):
        first = max(start - _SIGHT, top)
        part = values[first : min(start + _ROWS + _SIGHT, bottom), columns]
        shown = np.minimum(part - f32(black), f32(2 * (white - black))) / f32(white - black)
        padded = np.pad(shown, [(0, -side % _CELL) for side in part.shape], "edge")
        found = NETWORK.run({"image": padded[None, None]}, 1)[0, 0, : len(part), : part.shape[1]]
        found = found[start - first :][:_ROWS]
        odds[start : start + len(found), columns] = found
    likely = odds > _LIKELY
    return likely & grown(odds > _SURE, dilated(likely, [_CELL // 2] * 2), 2 * _SIGHT)
