"""Opens napari with a sample scan despeckled, or with a path, writes a picture of the layers."""

import sys

import numpy as np
from PIL import Image, ImageDraw


def write_picture(path):
    from napari_despeckle import despeckle
    from napari_despeckle.io.layer_data import lymph_node

    scan = lymph_node()[0][0]
    result = despeckle(scan)
    swing = 3 * result.noise.variance**0.5

    def coloured(values, levels, colours):
        return np.dstack([np.interp(values, levels, channel) for channel in np.transpose(colours)])

    blue_black_red = [(70, 144, 224), (20, 20, 20), (224, 90, 70)]
    purple_green_yellow = [(68, 1, 84), (33, 145, 140), (253, 231, 37)]
    tiles = {
        "source f": scan,
        "result u": result.image,
        "residual f/u": coloured(result.residual, (1 - swing, 1, 1 + swing), blue_black_red),
        "lambda suggested, 0 to 2.5": coloured(
            result.lambda_map, (0, 1.25, 2.5), purple_green_yellow
        ),
    }
    height, width = scan.shape[0] + 30, scan.shape[1] + 10
    page = Image.new("RGB", (2 * width, 2 * height), "white")
    for index, (name, tile) in enumerate(tiles.items()):
        x, y = index % 2 * width + 5, index // 2 * height
        ImageDraw.Draw(page).text((x, y + 3), name, "black", font_size=18)
        page.paste(Image.fromarray(tile.astype(np.uint8)), (x, y + 27))
    page.save(path)
    print(f"Noise: {result.noise}.\nThere is no display, so the four layers are in {path}")


def open_viewer():
    import napari

    viewer = napari.Viewer()
    viewer.open_sample("napari-despeckle", "lymph_node")
    _, dock = viewer.window.add_plugin_dock_widget("napari-despeckle", "Despeckle")
    dock.start()
    napari.run()


if __name__ == "__main__":
    write_picture(sys.argv[1]) if len(sys.argv) > 1 else open_viewer()
