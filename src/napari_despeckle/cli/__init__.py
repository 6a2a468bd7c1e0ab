"""The command line. It needs no display."""

from napari_despeckle.cli.commands import app


def main() -> None:
    app(prog_name="napari-despeckle")
