"""Makes the README's picture, docs/workbench.png, from the simulated phantom.

usage: xvfb-run -a -s "-screen 0 1600x1000x24" python scripts/screenshot.py
"""

import time
from pathlib import Path

import napari
from qtpy.QtWidgets import QApplication


def wait(condition):
    while not condition():
        QApplication.processEvents()
        time.sleep(0.01)


viewer = napari.Viewer()
viewer.window.resize(1366, 768)
viewer.open_sample("napari-despeckle", "bmode_phantom")
_, dock, _ = (
    viewer.window.add_plugin_dock_widget("napari-despeckle", name)[1]
    for name in ("Despeckle", "Compare", "Inspect")
)
dock.bring_forward()
dock.reference.value = viewer.layers["phantom truth"]
wait(lambda: "learned" in dock.methods.ticked())
dock.start()
wait(lambda: dock.table.entries)
dock.views.curtain.value = True
viewer.reset_view()
drawn = time.monotonic() + 1
wait(lambda: time.monotonic() > drawn)
viewer.window.screenshot(Path(__file__).parent.parent / "docs" / "workbench.png", flash=False)
viewer.close()
