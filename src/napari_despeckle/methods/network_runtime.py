"""Runs the network of `learned` on onnxruntime, which is imported only when it is needed."""

import logging
import os
from contextlib import nullcontext
from functools import cache
from hashlib import sha256
from pathlib import Path
from threading import Lock
from typing import Any

from napari_despeckle import telemetry
from napari_despeckle.errors import DespeckleError
from napari_despeckle.numerics.compiled import Array, single

WEIGHTS = Path(__file__).with_name("learned.onnx")
# A network with one changed byte still loads, and gives a wrong image.
WEIGHTS_SHA256 = "6795014ac7b9f0ba03d6f15734710e233c9cd3780f72d99d5ba0ae20ee6c313a"

_CPU = "CPUExecutionProvider"
# These come only with a package that the user chose, such as onnxruntime-gpu.
_GPUS = (
    "CUDAExecutionProvider",
    "MIGraphXExecutionProvider",
    "ROCMExecutionProvider",
    "DmlExecutionProvider",
)
# Up to here working memory is kept for the next frame. A larger block gives it back.
_MOST_PIXELS_KEPT = 600_000
_WAY_OUT = "Reinstall napari-despeckle, or use another method, such as block_matching."
_opening, _gpu_turn = Lock(), Lock()


def _weights() -> bytes:
    try:
        content = WEIGHTS.read_bytes()
    except OSError as error:
        raise DespeckleError(
            f"The weights of learned cannot be read from {WEIGHTS}: {error.strerror}. {_WAY_OUT}"
        ) from error
    if sha256(content).hexdigest() != WEIGHTS_SHA256:
        raise DespeckleError(f"The weights of learned in {WEIGHTS} are damaged. {_WAY_OUT}")
    return content


def _runtime() -> Any:
    telemetry.switch_off()  # The environment may have been replaced since the package was imported.
    try:
        import onnxruntime
    except ImportError as error:
        raise DespeckleError(
            f"learned needs onnxruntime, which cannot be imported: {error}. {_WAY_OUT}"
        ) from error
    return onnxruntime


@cache
def _session(workers: int, process: int) -> Any:
    """One for each `process`, because a fork does not bring a session's threads along."""
    runtime = _runtime()
    # For Windows' own tracing, which ignores the switch, and for a runtime that started before it.
    runtime.disable_telemetry_events()
    for note in telemetry.notes():
        # A cluster's worker has no result to put it in.
        logging.getLogger(__name__).warning(note)
    gpus = [name for name in _GPUS if name in runtime.get_available_providers()]
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = workers, 1
    # Idle threads would go on spinning, on the cores that the rest of the pipeline needs.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # A plan of memory is kept for each size of block, and DirectML allows none.
    options.enable_mem_pattern = False
    return runtime.InferenceSession(_weights(), options, providers=[*gpus, _CPU])


def run_network(image: Array, deviation: Array, traits: Array, workers: int) -> Array:
    """The image without its noise. `network_inputs` describes the arguments."""
    with _opening:
        session = _session(workers, os.getpid())
    options = _runtime().RunOptions()
    if image.size > _MOST_PIXELS_KEPT:
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    inputs = {
        "image": single(image)[None, None],
        "deviation": single(deviation)[None, None],
        "traits": single(traits)[None],
    }
    # Not every GPU provider may be entered from two threads.
    with nullcontext() if session.get_providers() == [_CPU] else _gpu_turn:
        return session.run(None, inputs, options)[0][0, 0]
