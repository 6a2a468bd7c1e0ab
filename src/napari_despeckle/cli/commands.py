"""The commands: run, estimate, compare and methods."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from napari_despeckle.cli.options import INPUT_OPTIONS, METHOD_OPTIONS, RUN_OPTIONS, with_options
from napari_despeckle.errors import DespeckleError, unknown
from napari_despeckle.io import table
from napari_despeckle.io.batch import Batch, file_arguments
from napari_despeckle.io.files import FORMATS, read_picture
from napari_despeckle.io.folders import find_images, output_stems
from napari_despeckle.methods import METHODS
from napari_despeckle.pipeline.api import despeckle, estimate_noise
from napari_despeckle.pipeline.assessment import assess
from napari_despeckle.pipeline.recipe import Recipe
from napari_despeckle.pipeline.settings import Settings

app = typer.Typer(
    help="Removes speckle from ultrasound, OCT, laser, SAR and sonar images.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
Inputs = Annotated[
    list[Path], typer.Argument(help=f"Files or folders of {FORMATS}.", readable=False)
]


def _console(**options: Any) -> Console:
    """File names are printed as they are, never read as markup."""
    return Console(markup=False, emoji=False, highlight=False, **options)


def _printable(text: object) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text))


def _images(inputs: list[Path], output: Path | None = None) -> dict[Path, Path]:
    images, others = find_images(inputs, output)
    for path in others:
        typer.echo(_printable(f"ignored {path}: it is not an image."), err=True)
    if not images:
        raise DespeckleError(f"Found no {FORMATS} in {', '.join(map(str, inputs))}.")
    return images


def _each(paths: Iterable[Path], work: Callable[[Path], None], errors: Console) -> int:
    """Works on every file, whatever became of the others, and counts the failures."""
    failures = 0
    for path in paths:
        try:
            work(path)
        except Exception as error:  # noqa: BLE001  One file must not stop the others.
            known = isinstance(error, DespeckleError | OSError)
            errors.print(
                _printable(f"failed {path}: {error if known else repr(error)}"), soft_wrap=True
            )
            failures += 1
    return failures


@contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise DespeckleError(
            "--scheduler needs the package distributed: pip install distributed."
        ) from error
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise DespeckleError(f"No dask scheduler answers at {address}: {error}") from error
    with client:
        yield


@app.command()
@with_options({"Filter": RUN_OPTIONS, "Input": INPUT_OPTIONS, "Method parameters": METHOD_OPTIONS})
def run(
    inputs: Inputs,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    arguments: dict[str, Any],
    recipe: Annotated[
        Path | None, typer.Option(help="A saved recipe. Options override it.")
    ] = None,
    residual: Annotated[bool, typer.Option("--residual", help="Write f/u too.")] = False,
    lambda_map: Annotated[bool, typer.Option("--lambda-map", help="Write the λ-map too.")] = False,
    form: Annotated[
        Literal["auto", "tiff", "zarr"],
        typer.Option("--format", help="auto: OME-Zarr for large data."),
    ] = "auto",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace existing outputs.")
    ] = False,
    workers: Annotated[int | None, typer.Option(min=1, help="The number of threads.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a dask scheduler.")] = None,
) -> None:
    """Despeckles files and folders. A rerun skips what is finished."""
    own_spacing = "axes" in arguments and "spacing" not in arguments
    if recipe:
        stored = Recipe.load(recipe).arguments
        if arguments.keys() & {"domain", "looks", "grain"}:
            stored["noise"] = None
        arguments = stored | arguments
    mask = arguments.pop("mask", None)
    arguments = Settings.checked(arguments).to_json() | {"mask": mask}
    images = _images(inputs, output)
    stems = output_stems(images)
    layers = ("despeckled", *["residual"] * residual, *["lambda"] * lambda_map)
    places = frozenset(path.resolve() for path in images)
    batch = Batch(
        output, arguments, layers, form, overwrite, own_spacing, workers, bool(scheduler), places
    )
    outcomes: Counter[str] = Counter()
    errors = _console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with (
        _cluster(scheduler),
        Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar,
    ):
        task, numbers = (
            bar.add_task("", total=len(images)),
            {path: n for n, path in enumerate(images)},
        )

        def work(path: Path) -> None:
            bar.update(task, description=_printable(path.name), completed=numbers[path])
            found = batch.process(
                path, stems[path], lambda done: bar.update(task, completed=numbers[path] + done)
            )
            outcomes["done" if found else "skipped"] += 1
            line = f"done {path}: {found}" if found else f"skipped {path}: it is already finished."
            print(_printable(f"[{numbers[path] + 1}/{len(images)}] {line}"), flush=True)

        failures = _each(images, work, errors)
    typer.echo(f"{outcomes['done']} done, {outcomes['skipped']} skipped, {failures} failed.")
    raise typer.Exit(int(failures > 0))


@app.command()
@with_options({"Input": INPUT_OPTIONS})
def estimate(
    inputs: Inputs,
    arguments: dict[str, Any],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object a file.")] = False,
) -> None:
    """Measures each image's speckle: domain, looks and grain."""
    Settings.checked(arguments)

    def work(path: Path) -> None:
        picture = read_picture(path)
        noise = estimate_noise(picture.data, **file_arguments(picture, arguments, False))
        record = {"file": str(path), **noise.to_json(), "notes": noise.notes}
        typer.echo(
            json.dumps(record)
            if as_json
            else _printable(" ".join([f"{path}: {noise}.", *noise.notes]))
        )

    raise typer.Exit(int(_each(_images(inputs), work, _console(stderr=True)) > 0))


@app.command()
@with_options({"Input": INPUT_OPTIONS})
def compare(
    image: Annotated[Path, typer.Argument(help=f"A file of {FORMATS}.")],
    arguments: dict[str, Any],
    method: Annotated[
        list[str] | None, typer.Option(help="Repeat it for each. The default is all.")
    ] = None,
    strength: Annotated[float, typer.Option(help="For every method.")] = 1.0,
    reference: Annotated[
        Path | None, typer.Option(help="A clean image, for PSNR and the like.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the table to this new file.")] = None,
) -> None:
    """Runs methods on one image, and ranks them without needing a reference."""
    names = [name for listed in method or METHODS for name in listed.lower().split(",")]
    for name in names:
        Settings.checked(arguments | {"method": name, "strength": strength})
    if csv and csv.exists():
        raise DespeckleError(f"{csv} exists. Remove it, or choose another name.")
    picture, truth = read_picture(image), reference and read_picture(reference).data
    arguments = file_arguments(picture, arguments, "spacing" not in arguments)
    noise = estimate_noise(picture.data, **arguments)
    arguments |= {
        "domain": "auto",
        "looks": None,
        "grain": None,
        "noise": noise,
        "strength": strength,
    }
    rows = []
    for name in names:
        start = time.perf_counter()
        result = despeckle(picture.data, name, **arguments)
        seconds = time.perf_counter() - start
        quality = assess(picture.data, result, truth)
        rows.append(
            (
                quality.score,
                table.row(name, None if result.iterations is None else seconds, quality),
            )
        )
    ranked = [row for _, row in sorted(rows, key=lambda pair: -pair[0])]
    filled = [i for i in range(len(table.COLUMNS)) if ranked[0][i] is not None]
    grid = Table(*(table.COLUMNS[i].title for i in filled), box=None, title=str(noise))
    for row in ranked:
        grid.add_row(*(table.shown(row[i]) for i in filled))
    _console(width=180).print(grid)
    if csv:
        table.write_csv(csv, ranked)


@app.command()
@with_options({})
def methods(
    arguments: dict[str, Any],
    name: Annotated[str | None, typer.Argument(help="Show this method's parameters.")] = None,
) -> None:
    """Lists the methods."""
    if name is not None and name not in METHODS:
        raise unknown("method", name, METHODS)
    for method in [METHODS[name]] if name else METHODS.values():
        reach = "2D and 3D" if method.volumetric else "by slice"
        typer.echo(f"{method.name:21}{reach:11}{method.summary}")
        if name:
            typer.echo(f"Source: {method.citation}.")
            for parameter in method.parameters.values():
                default = "automatic" if parameter.default is None else parameter.default
                typer.echo(
                    f"  --{parameter.name.replace('_', '-'):16}{parameter.help} Default: {default}."
                )
