"""An image read from a file, with what the file says of its geometry."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_despeckle.errors import DespeckleError
from napari_despeckle.pipeline.eager import require_memory
from napari_despeckle.pipeline.source import as_array

LARGE_PIXELS = 1 << 26
"""From this size up, files are read lazily where their format allows, and written as OME-Zarr."""
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
# Beyond what any codec makes of a real image.
_MOST_COMPRESSION = 20_000


@dataclass(frozen=True)
class Axis:
    label: str
    step: float = 1.0
    unit: str = "pixel"


@dataclass(frozen=True)
class Picture:
    data: Any
    rgb: bool | None = None
    """None if the format does not say."""
    axes: tuple[Axis, ...] = ()
    """One for each axis of `data`, colour aside; or none."""
    notes: tuple[str, ...] = ()


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Words a decoder's failure. On a damaged file they raise errors of nearly any class."""
    try:
        yield
    except DespeckleError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise DespeckleError(f"The file cannot be opened: {error.strerror}.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DespeckleError(
            f"The file is damaged, truncated or not {kind} ({cause}). Export it again."
        ) from error


class _Decoded:
    def __init__(self, array: Any, kind: str) -> None:
        self._array, self._kind = array, kind
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.chunks = array.chunks

    def __getitem__(self, index: Any) -> Any:
        with decoding(self._kind):
            return self._array[index]


def in_pieces(array: Any, kind: str) -> Any:
    """A zarr array as a dask array, whose damaged chunks are reported as they are met."""
    return as_array(_Decoded(array, kind))


def check_declared_size(path: Path, declared: int, *, in_memory: bool = True) -> None:
    """Refuses a header's claim before any memory is set aside for it."""
    actual = path.stat().st_size
    if declared > max(actual * _MOST_COMPRESSION, 1 << 26):
        raise DespeckleError(
            f"The header declares {declared / 1e9:,.1f} GB of pixels in a file of {actual:,} "
            "bytes. It is damaged: export it again."
        )
    if in_memory:
        require_memory(
            declared, "Reading it", "Convert it to TIFF or OME-Zarr, which are read in pieces."
        )
