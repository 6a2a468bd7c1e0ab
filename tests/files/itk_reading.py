"""What ITK finds in a file."""

import numpy as np
import SimpleITK


def geometry(path):
    image = SimpleITK.ReadImage(str(path))
    sizes = (*image.GetSize(), image.GetNumberOfComponentsPerPixel())
    return np.concatenate([sizes, image.GetSpacing(), image.GetOrigin(), image.GetDirection()])


def pixels(path):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(path)))
