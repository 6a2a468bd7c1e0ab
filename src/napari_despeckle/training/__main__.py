"""The training command. docs/methods.md says how it made the weights in the package."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer


def main(
    folder: Annotated[Path, typer.Argument(help="For the checkpoints and the weights.")],
    seed: Annotated[int, typer.Option(min=0)] = 0,
    steps: Annotated[int, typer.Option(min=1, help="Those of the network for speckle.")] = 76000,
    cool_from: Annotated[int, typer.Option(help="Where the learning rate starts to fall.")] = 12000,
    steady_from: Annotated[int, typer.Option(help="Where flicker starts to count.")] = 62000,
    bank: Annotated[int, typer.Option(min=1, help="Scenes of each kind.")] = 1000,
    stop: Annotated[int | None, typer.Option(min=1, help="Pause after so many steps.")] = None,
    further_steps: Annotated[
        int, typer.Option(min=0, help="Those of the network for photon noise; 0 leaves it out.")
    ] = 44000,
    start: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="The network for speckle, as ONNX."),
    ] = None,
    bfloat16: Annotated[
        bool, typer.Option(help="Faster on a processor that has this type, and slower elsewhere.")
    ] = False,
) -> None:
    """Trains the networks of the method `learned`, each on one core. Run it again to resume."""
    try:
        from napari_despeckle.training.run import Plan, train, train_both
    except ModuleNotFoundError as error:
        raise SystemExit(f'Training needs {error.name}. Install the extra "train".') from error
    speckle = Plan(seed, bank, steps, cool_from, steady_from, bfloat16)
    photons = replace(speckle, steps=further_steps, steady_from=further_steps, photons=True)
    trained = (start, steps) if start else None
    if further_steps:
        print(train_both(speckle, photons, folder, stop, trained))
    else:
        print(train(speckle, folder / speckle.name, stop, trained))


if __name__ == "__main__":
    typer.run(main)
