"""Despeckles files into a folder, skipping those that are already done."""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import dask
import dask.array as da
from dask.base import compute
from dask.callbacks import Callback

from napari_despeckle.errors import DespeckleError
from napari_despeckle.io.atomic import atomically, remove_abandoned
from napari_despeckle.io.files import read_picture
from napari_despeckle.io.folders import LAYERS, TIFF, ZARR
from napari_despeckle.io.ome_zarr import write_zarr, zarr_metadata
from napari_despeckle.io.picture import LARGE_PIXELS, METRES, Picture
from napari_despeckle.io.tiff import tiff_metadata, write_tiff
from napari_despeckle.pipeline.api import despeckle
from napari_despeckle.pipeline.eager import require_memory
from napari_despeckle.pipeline.result import Result


def _fingerprint(path: Path) -> str:
    """Of a file's content, or of the names, sizes and times in a zarr folder."""
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    files = {p.relative_to(path).as_posix(): p.stat() for p in path.rglob("*") if p.is_file()}
    listing = sorted((name, status.st_size, status.st_mtime_ns) for name, status in files.items())
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def file_arguments(
    picture: Picture, arguments: dict[str, Any], own_spacing: bool
) -> dict[str, Any]:
    """`arguments`, with what the file knows where they are silent."""
    filled = arguments | ({"rgb": picture.rgb} if arguments.get("rgb") is None else {})
    count, axes = len(picture.axes), arguments.get("axes") or ()
    if own_spacing and len(axes) == 3 and all(-count <= axis < count for axis in axes):
        spatial = [picture.axes[axis] for axis in axes]
        if all(axis.unit in METRES for axis in spatial):
            filled["spacing"] = [axis.step * METRES[axis.unit] for axis in spatial]
    return filled


class _DaskProgress(Callback):
    def __init__(self, report: Callable[[float], None]) -> None:
        super().__init__()
        self._report = report

    def _posttask(self, key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        left = sum(len(state[part]) for part in ("ready", "waiting", "running"))
        self._report(len(state["finished"]) / (len(state["finished"]) + left))


@dataclass(frozen=True)
class Batch:
    folder: Path
    arguments: dict[str, Any]
    """For `despeckle`, in their JSON form."""
    layers: tuple[str, ...] = ("despeckled",)
    form: str = "auto"
    overwrite: bool = False
    own_spacing: bool = True
    workers: int | None = None
    on_cluster: bool = False
    inputs: frozenset[Path] = frozenset()

    def process(self, path: Path, stem: Path, progress: Callable[[float], None]) -> str | None:
        """Writes what is missing for one input, and describes it. None if nothing was."""
        made = {"asked": self.arguments, "input": _fingerprint(path)}
        suffixes = {"auto": (TIFF, ZARR), "tiff": (TIFF,), "zarr": (ZARR,)}[self.form]
        paths = {
            layer: {suffix: self.folder / f"{stem}_{layer}{suffix}" for suffix in suffixes}
            for layer in self.layers
        }
        missing = [layer for layer in paths if not self._is_done(list(paths[layer].values()), made)]
        if not missing:
            return None
        picture = read_picture(path)
        data = picture.data
        pixels = prod(data.shape)
        suffix = suffixes[-1] if pixels >= LARGE_PIXELS else suffixes[0]
        folder = (self.folder / stem).parent
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder)
        _require_room(folder, 4 * pixels * len(missing), in_memory=suffix == TIFF)
        if self.on_cluster or suffix == ZARR:
            data = da.asarray(data)
        arguments = file_arguments(picture, self.arguments, self.own_spacing)
        eager_progress = None if isinstance(data, da.Array) else progress
        result = despeckle(data, workers=self.workers, progress=eager_progress, **arguments)
        targets = {layer: paths[layer][suffix] for layer in missing}
        with _DaskProgress(progress), dask.config.set(num_workers=self.workers):
            _write(targets, picture, result, made, as_zarr=suffix == ZARR)
        return " ".join([f"{result.noise}.", *picture.notes, *result.notes])

    def _is_done(self, candidates: list[Path], made: dict[str, Any]) -> bool:
        for path in candidates:
            if path.resolve() in self.inputs:
                raise DespeckleError(
                    f"Its output {path} is one of the inputs. Choose another folder."
                )
            if self.overwrite or not path.exists():
                continue
            try:
                stored = zarr_metadata(path) if path.is_dir() else tiff_metadata(path)
            except DespeckleError:
                stored = {}
            if any(stored.get(key) != value for key, value in made.items()):
                raise DespeckleError(
                    f"{path} exists, and was not made from this file with these settings. "
                    "Pass --overwrite, or choose another folder."
                )
            return True
        return False


def _write(
    targets: dict[str, Path], source: Picture, result: Result, made: dict[str, Any], as_zarr: bool
) -> None:
    by_layer = dict(zip(LAYERS, (result.image, result.residual, result.lambda_map), strict=True))
    arrays = [by_layer[layer] for layer in targets]
    arrays = arrays if as_zarr else compute(*arrays)
    pictures = [replace(source, data=a, rgb=a.ndim > result.residual.ndim) for a in arrays]
    metadata = made | {"recipe": result.recipe, "lambda_kind": result.lambda_kind}
    with ExitStack() as stack:
        partials = [stack.enter_context(atomically(path)) for path in targets.values()]
        outputs = list(zip(partials, pictures, strict=True))
        if as_zarr:
            write_zarr(outputs, metadata)
        else:
            for partial, picture in outputs:
                write_tiff(partial, picture, metadata)


def _require_room(folder: Path, needed: int, in_memory: bool) -> None:
    free = shutil.disk_usage(folder).free
    # Zarr compresses, but speckled data not by much.
    if needed > free * (1 if in_memory else 3):
        raise DespeckleError(
            f"Its outputs take {needed / 1e9:,.2f} GB, and the disk has {free / 1e9:,.2f} GB free. "
            "Choose another folder."
        )
    if in_memory:
        require_memory(2 * needed, "Writing TIFF", "Pass --format zarr.")
