"""The loss that the network of `learned` is trained with."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_despeckle.methods.network.inputs import CONDITIONS
from napari_despeckle.training.batches import TrainingBatch

# In noise variances. Below this error a patch counts as solved, and stops drawing effort.
_SOLVED = 0.002
# The weight of the error in the slopes, which keeps ripples out of even tissue. It flattens
# texture too, so micrographs go without.
_SLOPE_WEIGHT = 0.1
# The weight of the difference between twins under white speckle with a deviation of 1. It was
# fitted so that photographs and shapes flicker less than under block matching.
_FLICKER_WEIGHT = 0.6
_PIXELS = (1, 2, 3)


def loss(estimate: Tensor, batch: TrainingBatch) -> Tensor:
    """The mean over patches of the root of their error, in noise deviations.

    On linear data the error is a divergence of intensities that, like the squared error, is least
    at their expected value, but that does not overlook the dark parts.
    """
    truth, weight, linear = map(torch.from_numpy, (batch.truth, batch.weight, batch.linear))
    told = dict(zip(CONDITIONS, torch.from_numpy(batch.conditioning)[..., 0, 0].T, strict=True))
    speckled, error = told["photons"] == 0, estimate - truth
    # A point target must not be all that counts in its patch.
    brightness = (truth - truth.mean(_PIXELS, keepdim=True)).clamp(max=2).exp()
    brightness = brightness / brightness.mean(_PIXELS, keepdim=True)
    excess = error.clamp(max=3)
    divergence = 2 * (excess.exp() * (1 + error - excess) - 1 - error)
    in_intensity = (divergence * (brightness * weight)).mean(_PIXELS)
    errors = torch.where(linear, in_intensity, (error.square() * weight).mean(_PIXELS))
    errors = errors + torch.from_numpy(batch.contrast_weight) * _lost_contrast(error, truth)
    scale = torch.from_numpy(batch.deviation).square().mean(_PIXELS).sqrt()

    slopes = sum(error.diff(dim=axis).abs().mean(_PIXELS) for axis in (2, 3))
    roughness = _SLOPE_WEIGHT * slopes
    if batch.twins:
        shown = torch.where(linear[:, None, None, None], brightness, 1)
        flicker = (abs(error - error.roll(len(error) // 2, 0)) * shown).mean(_PIXELS)
        # Weak or grainy speckle flickers little as it is, and there the weight would cost detail.
        grain_area = (told["grain y"] + told["grain x"] + 2).exp()
        roughness = roughness + _FLICKER_WEIGHT * told["skew"] / grain_area * flicker
    return ((errors / scale**2 + _SOLVED).sqrt() + speckled * roughness / scale).mean()


def _lost_contrast(error: Tensor, truth: Tensor) -> Tensor:
    """By patch, the mean square of the part of the error that follows the scene's detail.

    The least squared error is had by fading whatever is uncertain, which biases every measurement
    of it. Noise averages out of this part, and that bias stays. It is taken on squares of 4 px, so
    that it follows a small object's flux and not its peak.
    """
    error, truth = (functional.avg_pool2d(part, 4) for part in (error, truth))
    detail = truth - functional.avg_pool2d(truth, 5, 1, 2, count_include_pad=False)
    return (error * detail).mean(_PIXELS).square() / (detail.square().mean(_PIXELS) + 1e-6)
