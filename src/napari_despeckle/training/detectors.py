"""Photon and read noise as detectors record it, stabilised as the pipeline does."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import fft, stats

from napari_despeckle.numerics.arrays import Array
from napari_despeckle.training.scenes import log_uniform

# The mean of stabilised counts is tabled at these rates. Above them its asymptote holds.
_LOW_RATES = np.geomspace(0.005, 30, 48)
_COUNTS = np.arange(70)


def _anscombe(counts: Array) -> Array:
    return 2 * np.sqrt(np.maximum(counts + 3 / 8, 0))


def _asymptote(rates: Array) -> Array:
    return 2 * np.sqrt(rates + 1 / 8)


_EXCESS = stats.poisson.pmf(_COUNTS, _LOW_RATES[:, None]) @ _anscombe(_COUNTS)
_EXCESS -= _asymptote(_LOW_RATES)


@dataclass(frozen=True)
class Response:
    """How a detector spreads one photon, and the grain that this gives its noise."""

    transfer: Array
    """The modulation transfer function, at the frequencies of `fft2`."""
    grain: tuple[float, float] = (1.0, 1.0)

    def __call__(self, image: Array, times: int = 1) -> Array:
        """The image as the detector passes it, so many times over."""
        transfer = self.transfer[:, : len(self.transfer) // 2 + 1] ** times
        return fft.irfft2(fft.rfft2(image) * transfer, image.shape[-2:])

    @property
    def passed_variance(self) -> float:
        """The share of the variance of white noise that is left."""
        return float(np.mean(self.transfer**2))


def response(rng: Generator, side: int) -> Response:
    """That of a plain camera, a scanning microscope or a colour camera, on a patch this wide."""
    kind, frequencies = rng.random(), fft.fftfreq(side)
    y, x = np.meshgrid(frequencies, frequencies, indexing="ij")
    if kind < 0.38:
        return Response(np.ones((side, side)))
    if kind < 0.55:
        # An amplifier's tail along the scan line.
        tail, axis = log_uniform(rng, 0.03, 0.5), int(rng.random() < 0.8)
        transfer = (1 - tail) / abs(1 - tail * np.exp(2j * np.pi * (y, x)[axis]))
        size = ((1 + tail) / (1 - tail)) ** rng.uniform(0.5, 1.15)
        return Response(transfer, (1.0, size) if axis else (size, 1.0))
    # Demosaicing interpolates on a square or a diagonal grid, and may sharpen.
    norm, cutoff = rng.uniform(1.3, 3), log_uniform(rng, 0.2, 0.45)
    radius = (abs(y) ** norm + abs(x) ** norm) ** (1 / norm)
    power = np.exp(-((radius / cutoff) ** rng.uniform(1.9, 5)))
    # A camera may smooth colour more than brightness, which leaves blotches in a channel.
    blotches = rng.uniform(0.3, 4.5) * (rng.random() < 0.45)
    power *= 1 + blotches * np.exp(-(y**2 + x**2) / rng.uniform(0.08, 0.19) ** 2)
    power += log_uniform(rng, 1e-4, 0.03)
    power /= power[0, 0]
    # The power at zero frequency, over the variance, is the grain's area. An estimator finds it a
    # little too large under a scene, and takes part of the blotches for the scene.
    size = power.mean() ** -0.5 * rng.lognormal(0.04, 0.09) / (1 + blotches) ** 0.08
    return Response(np.sqrt(power), (max(size, 1.0),) * 2)


def recorded(
    rng: Generator, rates: Array, read: float, detector: Response, excess: float = 0
) -> tuple[Array, Array]:
    """Stabilised counts, and the value that the pipeline turns into their expected value.

    `rates` and `read` are in photons as an estimator counts them, by the mean over the variance
    after the detector's response. `excess` is the relative variance of one photon's signal, as in
    a photomultiplier.
    """
    gain = detector.passed_variance * (1 + excess)
    counts = rng.poisson(rates * gain)
    signal = (rng.gamma(counts / excess, excess) if excess else counts) / gain
    signal += read * np.sqrt((1 + excess) / gain) * rng.standard_normal(rates.shape)
    signal, mean = detector(np.stack([signal, rates]) + read**2)
    mean = mean.clip(0)
    return _anscombe(signal), _asymptote(mean) + np.interp(mean, _LOW_RATES, _EXCESS)


def with_chance_peak(rng: Generator, noise: Array, detector: Response) -> Array:
    """Noise of unit deviation, with a peak that chance gives once in a million pixels or so.

    Drawn at their own rate, these are too rare to teach that they are no puncta.
    """
    width, pixels = log_uniform(rng, 0.7, 2), np.arange(len(noise))
    profiles = [np.exp(-(((pixels - at) / width) ** 2) / 2) for at in rng.uniform(0, len(noise), 2)]
    weights = np.outer(*profiles)
    # The covariance of each pixel with the sum that the peak's profile weighs.
    shape = detector(weights, 2) / detector.passed_variance
    variance = np.sum(weights * shape)
    wanted = rng.uniform(3.8, 5) * np.sqrt(variance)
    return noise + shape * (wanted - np.sum(weights * noise)) / variance
