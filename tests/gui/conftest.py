"""A real viewer, driven by real clicks."""

import napari
import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import QApplication, QFileDialog


class User:
    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self.qtbot, self._monkeypatch = viewer, qtbot, monkeypatch
        self.notifications = []

    def open(self, name):
        return self.viewer.window.add_plugin_dock_widget("napari-despeckle", name)[1]

    def close(self, dock):
        self.viewer.window.remove_dock_widget(dock.native)

    def click(self, widget):
        native = widget.native
        self.wait(native.isVisible)
        assert native.isEnabled()
        # A check box answers only on its box and text, at the left.
        spot = native.rect().center()
        spot.setX(8)
        self.qtbot.mouseClick(native, Qt.MouseButton.LeftButton, pos=spot)

    def wait(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=60_000)

    def settle(self):
        """Waits until no worker runs and their results have arrived."""
        for _ in range(3):
            self.wait(lambda: not QThreadPool.globalInstance().activeThreadCount())
            self.qtbot.wait(30)

    def run(self, dock):
        self.click(dock.controls.run)
        self.wait(lambda: not dock.controls.runner.busy)

    def choose_file(self, path):
        for name in ("getSaveFileName", "getOpenFileName"):
            self._monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))

    def take_notification(self):
        (message,) = self.notifications
        self.notifications.clear()
        return message


@pytest.fixture
def user(qtbot, monkeypatch, tmp_path):
    monkeypatch.setattr(
        "napari._qt.qt_main_window._QtMainWindow._save_current_window_settings", lambda _: None
    )
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    made = User(viewer, qtbot, monkeypatch)
    monkeypatch.setattr(
        notification_manager, "dispatch", lambda note: made.notifications.append(note.message)
    )
    yield made
    if napari.current_viewer() is viewer:
        viewer.close()
    made.settle()
    QApplication.processEvents()
    assert not made.notifications


@pytest.fixture
def viewer(user):
    return user.viewer
