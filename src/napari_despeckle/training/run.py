"""The training loop, its checkpoints, and the export of its weights."""

import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from hashlib import sha256
from multiprocessing import get_context
from pathlib import Path
from time import process_time

import numpy as np
import onnx
import torch

from napari_despeckle.methods.network.inputs import CELL, CONDITIONS
from napari_despeckle.methods.network.onnx_file import convolutions
from napari_despeckle.methods.network.weights import PHOTONS, SPECKLE
from napari_despeckle.training.batches import Banks, TrainingBatch
from napari_despeckle.training.export import as_onnx
from napari_despeckle.training.joining import join
from napari_despeckle.training.loss import loss
from napari_despeckle.training.muon import Muon
from napari_despeckle.training.network import DespecklingNetwork

_RATE, _WARM_UP, _WEIGHT_DECAY = 1.4e-3, 100, 0.1
# Muon serves the large matrices. The rest are left to Adam, at a share of its rate.
_LEAST_FOR_MUON, _ADAM_SHARE = 2500, 0.6
_AVERAGED_STEPS = 300
_CHECKPOINT_EVERY = 250


@dataclass(frozen=True)
class Plan:
    """All that decides the weights, beside those that the run starts from."""

    seed: int
    bank: int
    steps: int
    cool_from: int
    """From this step on, the learning rate falls in a straight line to zero."""
    steady_from: int
    """From this step on, each scene comes twice, and a difference in the results is a loss."""
    bfloat16: bool = False
    photons: bool = False
    """Whether this is the network for photon noise, or that for speckle."""

    @property
    def name(self) -> str:
        """That of the network."""
        return PHOTONS if self.photons else SPECKLE

    def rate(self, step: int) -> float:
        """The learning rate of a step, counted from 0."""
        cooling = (self.steps - step) / max(self.steps - self.cool_from, 1)
        return _RATE * min((step + 1) / _WARM_UP, cooling, 1)


class Training:
    """A network, the running average of its weights, and their optimisers."""

    def __init__(self, plan: Plan) -> None:
        torch.manual_seed(plan.seed)
        self.plan, self.step, self.start = plan, 0, ""
        self.network = DespecklingNetwork(plan.bfloat16)
        self.average = torch.optim.swa_utils.AveragedModel(
            self.network, multi_avg_fn=torch.optim.swa_utils.get_ema_multi_avg_fn(0.95)
        )
        large = [p for p in self.network.parameters() if p.numel() >= _LEAST_FOR_MUON]
        small = [p for p in self.network.parameters() if p.numel() < _LEAST_FOR_MUON]
        self.optimisers = (
            Muon(large, _RATE, _WEIGHT_DECAY, plan.bfloat16),
            torch.optim.Adam(small, _RATE, (0.9, 0.99), fused=True),
        )

    def start_from(self, weights: Path, step: int) -> None:
        """Takes weights that `export` wrote for those of this step, and notes their checksum."""
        content = weights.read_bytes()
        for network in (self.network, self.average.module):
            network.load(convolutions(content, self.plan.photons))
        self.step, self.start = step, sha256(content).hexdigest()

    def advance(self, batch: TrainingBatch) -> float:
        """Takes one step, and returns the loss before it."""
        rate = self.plan.rate(self.step)
        self.step += 1
        inputs = (
            torch.from_numpy(part) for part in (batch.image, batch.deviation, batch.conditioning)
        )
        value = loss(self.network(*inputs), batch)
        self.network.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1, error_if_nonfinite=True)
        for optimiser, share in zip(self.optimisers, (1, _ADAM_SHARE), strict=True):
            optimiser.param_groups[0]["lr"] = rate * share
            optimiser.step()
        if self.step % (_AVERAGED_STEPS // 20) == 0 or self.step == self.plan.steps:
            self.average.update_parameters(self.network)
        return value.item()

    @property
    def _parts(self) -> tuple[torch.nn.Module | torch.optim.Optimizer, ...]:
        return (self.network, self.average, *self.optimisers)

    def save(self, path: Path) -> None:
        """Writes a checkpoint."""
        state = {"parts": [part.state_dict() for part in self._parts], "step": self.step}
        torch.save(state, path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)

    def resume(self, path: Path) -> None:
        """Goes on from a checkpoint."""
        state = torch.load(path, weights_only=True)
        for part, stored in zip(self._parts, state["parts"], strict=True):
            part.load_state_dict(stored)
        self.step = state["step"]

    def export(self, path: Path) -> None:
        """The running average of the weights, with the record of the run as the description."""
        inputs = {
            "image": torch.ones(1, 1, 2 * CELL, 2 * CELL),
            "deviation": torch.ones(1, 1, CELL, CELL),
            "traits": torch.ones(1, len(CONDITIONS), 2, 2),
        }
        axes = {name: {2: f"{name} rows", 3: f"{name} columns"} for name in [*inputs, "estimate"]}
        model = onnx.load_from_string(as_onnx(self.average.module, inputs, "estimate", axes))
        model.doc_string = json.dumps(asdict(self.plan) | {"start": self.start, "step": self.step})
        onnx.save(model, path)


def _banks(plan: Plan, folder: Path) -> Banks:
    """They take a minute to make, so they are kept beside the checkpoint."""
    path = folder / f"banks-{plan.seed}-{plan.bank}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    banks = Banks(plan.seed, plan.bank)
    path.with_suffix(".part").write_bytes(pickle.dumps(banks))
    path.with_suffix(".part").replace(path)
    return banks


def train(
    plan: Plan, folder: Path, stop: int | None = None, start: tuple[Path, int] | None = None
) -> Path:
    """Trains on one thread, and returns the weights.

    It goes on from the checkpoint in the folder, or else from the weights and the step in `start`.
    """
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    folder.mkdir(parents=True, exist_ok=True)
    checkpoint, weights = folder / "checkpoint.pt", folder / "learned.onnx"
    training, last = Training(plan), min(plan.steps, stop or plan.steps)
    if start:
        training.start_from(*start)
    if checkpoint.exists():
        training.resume(checkpoint)
    if training.step < last:
        banks = _banks(plan, folder)
    while training.step < last:
        began, steps = process_time(), range(training.step, last)[:_CHECKPOINT_EVERY]
        batches = (banks.batch(step, step >= plan.steady_from, plan.photons) for step in steps)
        mean = np.mean([training.advance(batch) for batch in batches])
        training.save(checkpoint)
        seconds = process_time() - began
        print(f"{plan.name}  step {training.step}  loss {mean:.4f}  {seconds:.0f} s", flush=True)
    training.export(weights)
    return weights


def train_both(
    speckle: Plan, photons: Plan, folder: Path, stop: int | None, start: tuple[Path, int] | None
) -> Path:
    """Trains the two networks side by side, and returns the file that holds both.

    `start` is that of the network for speckle.
    """
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        runs = {
            plan.name: pool.submit(train, plan, folder / plan.name, stop, first)
            for plan, first in ((speckle, start), (photons, None))
        }
        join({name: run.result() for name, run in runs.items()}, folder / "learned.onnx")
    return folder / "learned.onnx"
