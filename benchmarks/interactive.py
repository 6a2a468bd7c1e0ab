"""The wait for a first result in a viewer, and the rate of the live preview. It needs a display.

usage: xvfb-run -a python benchmarks/interactive.py
"""

import os
import subprocess
import sys
import tempfile
import time


def in_a_viewer():
    import napari
    import numpy as np
    from qtpy.QtWidgets import QApplication

    def wait(condition):
        """The longest that the window went unanswered."""
        longest, last = 0, time.perf_counter()
        while not condition():
            QApplication.processEvents()
            time.sleep(0.002)
            longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
        return longest

    from skimage import data

    viewer = napari.Viewer()
    viewer.add_image(
        np.float32((data.camera() + 1.0) * np.random.default_rng(0).gamma(4, 0.25, (512, 512)))
    )
    QApplication.processEvents()
    start = time.perf_counter()
    _, dock = viewer.window.add_plugin_dock_widget("napari-despeckle", "Despeckle")
    opened = time.perf_counter() - start
    dock.start()
    stall = wait(lambda: len(viewer.layers) == 4)
    print(
        f"  first result {time.perf_counter() - start:.1f} s after asking for the dock, which took {opened:.1f} s"
    )
    print(f"  longest stall of the window meanwhile {stall:.2f} s")

    del viewer.layers[1:]
    dock.method.value, dock.live.value = "log_tv", True
    wait(lambda: dock.preview.layer)
    updates, start = [], time.perf_counter()
    dock.preview.layer.events.data.connect(lambda _: updates.append(1))

    def slide():
        elapsed = time.perf_counter() - start
        dock.form.strength.value = 0.5 + abs(elapsed % 2 - 1)
        return elapsed > 6

    wait(slide)
    print(
        f"  log_tv preview of {dock.preview.layer.data.shape}: {len(updates) / 6:.0f} updates a second"
    )
    viewer.close()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        in_a_viewer()
    else:
        with tempfile.TemporaryDirectory() as cache:
            for title in ("With nothing compiled:", "A later start:"):
                print(title, flush=True)
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                subprocess.run([sys.executable, __file__, "viewer"], env=environment, check=True)
