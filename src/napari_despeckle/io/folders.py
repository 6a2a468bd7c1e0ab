"""Finds the images in folders, and names their outputs."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_despeckle.io.files import reader_for

LAYERS = ("despeckled", "residual", "lambda")
TIFF, ZARR = ".tif", ".ome.zarr"
_OUTPUT_ENDINGS = tuple(f"_{layer}{suffix}" for layer in LAYERS for suffix in (TIFF, ZARR))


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
