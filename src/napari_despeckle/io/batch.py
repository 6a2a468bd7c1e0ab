"""Despeckles files into a folder: what to name the outputs, and which are already done."""

import hashlib
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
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
from napari_despeckle.io.files import read_picture, reader_for
from napari_despeckle.io.ome_zarr import write_zarr, zarr_metadata
from napari_despeckle.io.picture import LARGE_PIXELS, METRES, Picture
from napari_despeckle.io.tiff import tiff_metadata, write_tiff
from napari_despeckle.pipeline.api import despeckle
from napari_despeckle.pipeline.eager import require_memory
from napari_despeckle.pipeline.source import as_array

_LAYERS = ("despeckled", "residual", "lambda")
_TIFF, _ZARR = ".tif", ".ome.zarr"
_OUTPUT_ENDINGS = tuple(f"_{layer}{suffix}" for layer in _LAYERS for suffix in (_TIFF, _ZARR))


def find_images(
    inputs: Sequence[Path], output: Path | None = None
) -> tuple[dict[Path, Path], list[Path]]:
    """Each image with its subfolder, and the files in folders that are not images."""
    images: dict[Path, tuple[Path, Path]] = {}
    others: list[Path] = []
    visited: set[Path] = set()
    output = output and output.resolve()

    def walk(folder: Path, inner: Path) -> Iterator[tuple[Path, Path]]:
        visited.add(folder.resolve())
        for path in sorted(folder.iterdir()):
            place = path.resolve()
            ours = output in place.parents and path.name.endswith(_OUTPUT_ENDINGS)
            if path.name.startswith(".") or ours or place in visited:
                continue
            if reader_for(path):
                yield path, inner
            elif path.is_dir():
                yield from walk(path, inner / path.name)
            else:
                others.append(path)

    for given in inputs:
        is_folder = given.is_dir() and not reader_for(given)
        for path, inner in walk(given, Path()) if is_folder else [(given, Path())]:
            images.setdefault(path.resolve(), (path, inner))
    return dict(images.values()), others


def output_stems(images: dict[Path, Path]) -> dict[Path, Path]:
    """The input's name without its suffix. Where two would clash, more of the path is kept."""

    def choices(path: Path) -> list[str]:
        known = path.suffix[1:].isalpha()
        stem = path.stem.removesuffix(".ome") if known else path.name
        full = f"{stem}_{path.suffix[1:]}" if known else stem
        digest = hashlib.blake2b(bytes(path.resolve()), digest_size=4).hexdigest()
        return [stem, full, f"{path.resolve().parent.name}_{full}", f"{full}_{digest}"]

    options = {path: [inner / name for name in choices(path)] for path, inner in images.items()}
    uses = Counter(
        name for names in options.values() for name in {str(n).casefold() for n in names}
    )
    return {
        path: next((name for name in names if uses[str(name).casefold()] == 1), names[-1])
        for path, names in options.items()
    }


def _fingerprint(path: Path) -> str:
    """Of a file's content, or of the names and sizes in a zarr folder."""
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    listing = sorted(
        (p.relative_to(path).as_posix(), p.stat().st_size) for p in path.rglob("*") if p.is_file()
    )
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
        if not reader_for(path):
            read_picture(path)
        made = {"asked": self.arguments, "input": _fingerprint(path)}
        suffixes = {"auto": (_TIFF, _ZARR), "tiff": (_TIFF,), "zarr": (_ZARR,)}[self.form]
        paths = {
            layer: {suffix: self.folder / f"{stem}_{layer}{suffix}" for suffix in suffixes}
            for layer in self.layers
        }
        missing = [layer for layer in paths if not self._is_done(list(paths[layer].values()), made)]
        if not missing:
            return None
        picture = read_picture(path)
        data = as_array(picture.data)
        pixels = prod(data.shape)
        suffix = suffixes[-1] if pixels >= LARGE_PIXELS else suffixes[0]
        folder = (self.folder / stem).parent
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder)
        _require_room(folder, 4 * pixels * len(missing), in_memory=suffix == _TIFF)
        if self.on_cluster or suffix == _ZARR:
            data = da.asarray(data)
        arguments = file_arguments(picture, self.arguments, self.own_spacing)
        lazy = isinstance(data, da.Array)
        result = despeckle(
            data, workers=self.workers, progress=None if lazy else progress, **arguments
        )
        arrays = dict(zip(_LAYERS, (result.image, result.residual, result.lambda_map), strict=True))
        rgb = result.image.ndim > result.residual.ndim
        metadata = made | {"recipe": result.recipe, "lambda_kind": result.lambda_kind}
        with (
            ExitStack() as stack,
            _DaskProgress(progress),
            dask.config.set(num_workers=self.workers),
        ):
            wanted = [arrays[layer] for layer in missing]
            outputs = [
                (
                    stack.enter_context(atomically(paths[layer][suffix])),
                    replace(picture, data=array, rgb=rgb and layer == "despeckled"),
                )
                for layer, array in zip(
                    missing,
                    compute(*wanted) if lazy and suffix == _TIFF else wanted,
                    strict=True,
                )
            ]
            if suffix == _ZARR:
                write_zarr(outputs, metadata)
            else:
                for partial, output in outputs:
                    write_tiff(partial, output, metadata)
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
