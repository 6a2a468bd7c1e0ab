from importlib.util import find_spec
from pathlib import Path

import npe2
import pytest


@pytest.fixture(scope="session")
def manifests():
    places = {"napari_despeckle": "napari.yaml", "napari_builtins": "builtins.yaml"}
    return [
        npe2.PluginManifest.from_file(Path(find_spec(package).origin).with_name(name))
        for package, name in places.items()
    ]


@pytest.fixture
def viewer(monkeypatch, manifests):
    """napari's model of a viewer, with its own readers and those of the package under test."""
    from napari.components import ViewerModel

    manager = npe2.PluginManager()
    for manifest in manifests:
        manager.register(manifest)
    monkeypatch.setattr(npe2.PluginManager, "instance", lambda: manager)
    return ViewerModel()
