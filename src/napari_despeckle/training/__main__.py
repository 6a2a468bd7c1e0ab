"""The training command. The model card says how it made the weights in the package."""

from pathlib import Path
from typing import Annotated

import typer


def main(
    folder: Annotated[Path, typer.Argument(help="For the checkpoints and the weights.")],
    seed: Annotated[int, typer.Option(min=0)] = 0,
    steps: Annotated[int, typer.Option(min=1, help="Of the first stage, on speckle.")] = 52000,
    cool_from: Annotated[int, typer.Option(help="Where the learning rate starts to fall.")] = 12000,
    steady_from: Annotated[int, typer.Option(help="Where flicker starts to count.")] = 38000,
    bank: Annotated[int, typer.Option(min=1, help="Scenes of each kind.")] = 1000,
    stop: Annotated[int | None, typer.Option(min=1, help="Pause a stage at this step.")] = None,
    further_steps: Annotated[
        int, typer.Option(min=0, help="Of the second stage, which adds photons, fibres and wires.")
    ] = 6000,
    start: Annotated[
        Path | None,
        typer.Option(exists=True, dir_okay=False, help="Weights in place of the first stage."),
    ] = None,
) -> None:
    """Trains the network of the method `learned`. Run it again to resume."""
    try:
        from napari_despeckle.training.run import Plan, train
    except ModuleNotFoundError as error:
        raise SystemExit(f'Training needs {error.name}. Install the extra "train".') from error
    weights = start or train(Plan(seed, bank, steps, cool_from, steady_from), folder, stop)
    if further_steps and (start or not stop or stop >= steps):
        weights = train(Plan.second(seed, bank, further_steps), folder, stop, weights)
    print(weights)


if __name__ == "__main__":
    typer.run(main)
