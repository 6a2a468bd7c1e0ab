"""The entry point `adapt`, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from napari_despeckle.errors import DespeckleError, unknown, whole_within
from napari_despeckle.formats.atomic import atomically
from napari_despeckle.methods.network.weights import Weights, file_content, networks_of, present
from napari_despeckle.numerics.threads import checked_workers
from napari_despeckle.pipeline.prepared_image import prepare
from napari_despeckle.pipeline.settings import Settings
from napari_despeckle.training.adaptation.checks import check_pairs, held_back_gain
from napari_despeckle.training.adaptation.pairs import MOST_PAIRS, training_pairs

STEPS = 600
ARGUMENTS = (
    "modality", "domain", "looks", "grain", "gain", "offset", "noise", "nodata", "rgb", "axes",
    "spacing", "channel_axis", "neighbour_axis",
)  # fmt: skip
"""Those arguments of `despeckle` that describe the input."""
# A gain counts if it is this many standard errors, and this many dB.
_SIGNIFICANT, _LEAST_GAIN = 2.0, 0.02
# Where on the progress bar the training starts and ends.
_START, _END = 0.1, 0.97


@dataclass(frozen=True)
class Adaptation:
    """An adaptation is a file of weights for `learned`, with what they gained.

    Attributes
    ----------
    path : Path
        The file, which `despeckle` takes as `weights`.
    gain : float
        The dB by which the tuned weights lowered the squared error of the shipped ones, on areas
        that were held back. It is measured against the reference, or else against the other
        frames, less their own noise.
    standard_error : float
        That of `gain`, from its scatter over the areas.
    adapted : bool
        Whether the file holds the tuned weights. Without a clear gain it holds the shipped ones.

    Examples
    --------
    >>> print(Adaptation(Path("confocal.npz"), 0.84, 0.05, True))
    The weights in confocal.npz gain 0.84 ± 0.05 dB on areas that were held back.
    """

    path: Path
    gain: float
    standard_error: float
    adapted: bool

    def __str__(self) -> str:
        measured = f"{self.gain:.2f} ± {self.standard_error:.2f} dB on areas that were held back"
        if self.adapted:
            return f"The weights in {self.path.name} gain {measured}."
        return f"There is no clear gain ({measured}), so {self.path.name} has the shipped weights."


def require_torch() -> None:
    """Raises, with the way to get it, if torch is not installed."""
    if find_spec("torch") is None:
        raise DespeckleError(
            'Adapting needs PyTorch, which comes with the extra "train". Run pip install '
            '".[train]" in the folder of napari-despeckle, or pip install torch. The weights '
            "that it writes run without it."
        )


def adapt(
    frames: ArrayLike,
    path: str | PathLike[str],
    *,
    reference: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    steps: int = STEPS,
    seed: int = 0,
    workers: int | None = None,
    progress: Callable[[float], object] | None = None,
    **arguments: object,
) -> Adaptation:
    """Fine-tune the network of `learned` on images of your instrument, and write its weights.

    The network learns to predict a frame's neighbours from that frame, as in Noise2Noise, or else
    its reference. A quarter of the area is held back: half of that to choose when to stop, and half
    to measure the gain. This needs the extra ``train``; using the weights does not.

    Parameters
    ----------
    frames : array_like
        Repeated frames or a slow series, whose noise is new in each frame. With `reference`, one
        image or a stack of any scenes. Up to twelve windows of 512 × 512 pixels are used.
    path : str or Path
        The file to write, by convention ``.npz``. Only a file of weights is ever replaced.
    reference : array_like, optional
        Images with little noise, such as averages, in the units of `frames`. It has their shape,
        or that of one of them.
    mask : array_like, optional
        True where pixels are to be learned from.
    steps : int
        The number of training steps.
    seed : int
        The same seed gives the same file on one machine.
    workers : int, optional
        The number of threads, one for each core by default. Training uses two at most.
    progress : callable, optional
        Called with the fraction done. An exception raised in it stops the work, reaches the caller
        and leaves no file.
    **arguments
        The arguments of `despeckle` that describe the input, such as `modality` or `channel_axis`.
        Give the same ones when you use the weights. `neighbour_axis` is the axis of the series.

    Returns
    -------
    Adaptation
        The file, and the gain that was measured.

    Raises
    ------
    DespeckleError
        If the noise is not independent, as in speckle that stands still; if the scene moves or
        changes; or if an argument cannot be used.

    Examples
    --------
    >>> import numpy as np, tempfile
    >>> from napari_despeckle import despeckle
    >>> scene = 12 + 2 * np.sin(np.arange(128) * 1.9) * np.ones((4, 128, 1))
    >>> frames = np.random.default_rng(0).poisson(scene)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     found = adapt(frames, f"{folder}/camera.npz", gain=1, steps=40)
    ...     result = despeckle(frames[0], "learned", gain=1, weights=found.path)
    >>> found.adapted
    True
    """
    for name in arguments.keys() - set(ARGUMENTS):
        raise unknown("argument of adapt", name, ARGUMENTS)
    settings = Settings.checked(arguments | {"method": "learned"})
    steps, seed = whole_within("steps", steps, 1, 1e7), whole_within("seed", seed, 0, 2**32)
    threads = checked_workers(workers)
    if progress is not None and not callable(progress):
        raise DespeckleError(f"progress must be a function of one number, not {progress!r}.")
    path, rng = _checked_path(path), np.random.default_rng(seed)
    require_torch()

    def report(done: float) -> None:
        if progress:
            progress(done)

    with atomically(path) as partial:
        report(0)
        pairs = []
        for pair in training_pairs(
            prepare(frames, mask, settings, threads), reference, settings, rng
        ):
            pairs.append(pair)
            report(_START * min(len(pairs) / MOST_PAIRS, 1))
        check_pairs(pairs)
        from napari_despeckle.training.adaptation.fine_tuning import fine_tuned

        networks = fine_tuned(
            pairs, steps, rng, threads, lambda x: report(_START + x * (_END - _START))
        )
        partial.write_bytes(file_content(networks))
        gain, error = held_back_gain(pairs, present(Weights(path=str(partial), sha256=None)))
        adapted = gain > max(_SIGNIFICANT * error, _LEAST_GAIN)
        if not adapted:
            partial.write_bytes(file_content(networks_of(None, None)))
        report(1)
    return Adaptation(path, gain, error, adapted)


def _checked_path(path: object) -> Path:
    """A place for weights, at which nothing else would be lost."""
    if not isinstance(path, str | PathLike):
        raise DespeckleError(f"path must name the file to write, not {path!r}.")
    place = Path(path).expanduser()
    if not place.parent.is_dir():
        raise DespeckleError(
            f"The folder {place.parent} does not exist. Make it, or choose another."
        )
    if place.exists() and (place.is_dir() or place.stat().st_size):
        try:
            networks_of(str(place), None)
        except DespeckleError:
            raise DespeckleError(
                f"{place} exists, and is no file of weights. Choose another name."
            ) from None
    return place
