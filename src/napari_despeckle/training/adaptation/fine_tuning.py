"""Fine-tunes the shipped weights on training pairs, as Noise2Noise does, with early stopping."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from napari_despeckle.methods.likelihood import Likelihood
from napari_despeckle.methods.network.inputs import CELL, CONDITIONS
from napari_despeckle.methods.network.planes import NetworkGrid, NoisyPlane, network_inputs
from napari_despeckle.methods.network.weights import Layers, Networks, network_for, networks_of
from napari_despeckle.noise import statistics
from napari_despeckle.numerics.arrays import Array, single
from napari_despeckle.numerics.threads import in_threads
from napari_despeckle.training.adaptation.pairs import LARGEST_ERROR, TrainingPair
from napari_despeckle.training.network import DespecklingNetwork

_SIDE, _PATCHES = 64, 8
# The parts of a batch that run side by side. torch's own threads spin as they wait, which takes
# many times as long on a busy machine, and their number changes the result.
_SHARDS = 2
_RATE, _WARM_UP = 4e-4, 10
_VALIDATED_PATCHES, _VALIDATE_EVERY = 64, 50
# How far the told deviation is off, as that of its logarithm. It differs from image to image.
_TOLD_ERROR = 0.04
# In the logarithm: the step for the slope of the inverse transform, and the most that it is given.
_STEP, _LARGEST_LOGARITHM = 0.01, 30.0


@dataclass(frozen=True)
class _GriddedPair:
    """A pair on the network's grid."""

    planes: Array
    """The image, its deviation, the target, its unit, and the weights to train and to validate."""
    traits: Array
    inverse: Callable[[Array], Array]
    """From the network's output to the form of the target."""

    @classmethod
    def of(cls, pair: TrainingPair) -> "_GriddedPair":
        block, family = pair.frame.block, pair.frame.family
        plane = NoisyPlane.of(block, np.log(block.filled))
        grid = NetworkGrid.of(plane)
        image, deviation, traits = network_inputs(plane, block, grid)
        bias = np.float32(statistics.log_mean(block.noise.looks))

        def inverse(w: Array) -> Array:
            w = w.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)
            return family.from_intensity(np.exp(w - bias)) if family.is_compressed else np.exp(w)

        # In linear data the bias varies over the frame, so it is put on the target.
        factor = 1 if family.is_compressed else np.exp(Likelihood(block, [(0, 0)] * 2).bias)
        target, unit = (grid.means(x * factor, 1) for x in (pair.target, pair.unit))
        weights = (grid.means(part, 1) == 1 for part in pair.parts[:2])
        planes = single(
            np.stack([image, deviation.repeat(2, 0).repeat(2, 1), target, unit, *weights])
        )
        short = [(0, 0), *((0, max(_SIDE - n, 0)) for n in image.shape)]
        return cls(np.pad(planes, short, "symmetric"), traits, inverse)

    def places(self, part: int) -> Array:
        """Every other row and column of the pixels for training (0) or for validation (1)."""
        return np.argwhere(self.planes[4 + part, ::2, ::2]) * 2

    def patch(self, rng: Generator, row: int, column: int) -> "_GriddedPair":
        """A square around a pixel, mirrored at random."""
        top, left = (
            int(np.clip(at - rng.integers(_SIDE // 4, 3 * _SIDE // 4), 0, length - _SIDE))
            for at, length in zip((row, column), self.planes.shape[1:], strict=True)
        )
        down, across = rng.choice([-1, 1], 2)
        planes = self.planes[:, top : top + _SIDE, left : left + _SIDE][:, ::down, ::across].copy()
        planes[1] *= rng.lognormal(0, _TOLD_ERROR)
        cell = np.minimum((row // CELL, column // CELL), np.subtract(self.traits.shape[1:], 1))
        traits = self.traits[:, cell[0], cell[1], None, None].copy()
        traits[CONDITIONS.index("tilt")] *= down * across
        return _GriddedPair(planes, traits, self.inverse)


def _sampler(
    pairs: Sequence[_GriddedPair], part: int, rng: Generator
) -> Callable[[int], list[_GriddedPair]]:
    """What draws so many patches around the pixels for training (0) or for validation (1)."""
    places = [pair.places(part) for pair in pairs]
    shares = np.array(list(map(len, places))) / sum(map(len, places))
    return lambda count: [
        pairs[index].patch(rng, *rng.choice(places[index]))
        for index in rng.choice(len(pairs), count, p=shares)
    ]


def _errors(
    network: DespecklingNetwork, patches: Sequence[_GriddedPair], part: int
) -> tuple[Tensor, Array, Array]:
    """The network's output, its error at the pixels of a part, and the slope of that error."""
    planes = np.stack([patch.planes for patch in patches], 1)[:, :, None]
    image, deviation, target, unit = planes[:4]
    traits = np.stack([patch.traits for patch in patches])
    output = network(*map(torch.from_numpy, (image, deviation[..., ::2, ::2], traits)))
    found, raised = (
        np.stack(
            [p.inverse(w + step) for p, w in zip(patches, output.detach().numpy(), strict=True)]
        )
        for step in (0, _STEP)
    )
    error = np.clip((found - target) / unit, -LARGEST_ERROR, LARGEST_ERROR) * planes[4 + part]
    return output, error, (raised - found) / (_STEP * unit)


def _gradients(network: DespecklingNetwork, patches: Sequence[_GriddedPair]) -> tuple[Tensor, ...]:
    """Those of the mean squared error in the image's own units, by parameter."""
    torch.set_num_threads(1)
    with torch.enable_grad():
        output, error, slope = _errors(network, patches, 0)
        outer = torch.from_numpy(single(2 * error * slope / error.size))
        return torch.autograd.grad(output, list(network.parameters()), outer)


def _trained(
    start: Layers,
    pairs: Sequence[_GriddedPair],
    steps: int,
    rng: Generator,
    workers: int,
    progress: Callable[[float], None],
) -> Layers:
    """The layers at the step with the least error on the pixels for validation."""
    with torch.random.fork_rng([]):
        network = DespecklingNetwork()
    network.load(start)
    draw, validated = _sampler(pairs, 0, rng), _sampler(pairs, 1, rng)(_VALIDATED_PATCHES)
    optimiser = torch.optim.Adam(network.parameters(), _RATE, (0.9, 0.99), fused=True)
    validations = {*range(_VALIDATE_EVERY, steps, _VALIDATE_EVERY), steps}
    least, best = np.inf, network.layers()
    for step in range(1, steps + 1):
        shards = [draw(_PATCHES // _SHARDS) for _ in range(_SHARDS)]
        gradients = in_threads(partial(_gradients, network.train()), shards, min(workers, _SHARDS))
        for parameter, *parts in zip(network.parameters(), *gradients, strict=True):
            parameter.grad = torch.stack(parts).mean(0)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.param_groups[0]["lr"] = _RATE * min(step / _WARM_UP, 1 - (step - 1) / steps)
        optimiser.step()
        if step in validations:
            with torch.no_grad():
                loss = np.square(_errors(network.eval(), validated, 1)[1]).mean()
            if loss < least:
                least, best = loss, network.layers()
        progress(step / steps)
    return best


def fine_tuned(
    pairs: Sequence[TrainingPair],
    steps: int,
    rng: Generator,
    workers: int,
    progress: Callable[[float], None],
) -> Networks:
    """The shipped networks, each tuned on the pairs that it filters, if there are any."""
    networks, groups = dict(networks_of(None, None)), defaultdict(list)
    for pair in map(_GriddedPair.of, pairs):
        groups[network_for(pair.traits)].append(pair)

    def report(turn: int, done: float) -> None:
        progress((turn + done) / len(groups))

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for turn, (name, group) in enumerate(groups.items()):
            if all(any(pair.places(part).size for pair in group) for part in (0, 1)):
                networks[name] = _trained(
                    networks[name], group, steps, rng, workers, partial(report, turn)
                )
    finally:
        torch.set_num_threads(threads)
    return networks
