"""Builds a dask graph in which one task gives a block's result, residual and λ-map."""

from collections import OrderedDict
from threading import Lock
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np

from napari_despeckle.numerics.compiled import Array
from napari_despeckle.pipeline.processor import Outputs, Processor
from napari_despeckle.pipeline.source import Source
from napari_despeckle.pipeline.tiling import Tiling

_REMEMBERED_BYTES = 64 << 20


def _no_progress(_: float) -> None:
    pass


class _BlockTask:
    """Stacks the outputs along a last axis. It remembers the latest blocks, because napari asks
    for each layer's slice in a computation of its own."""

    def __init__(self, processor: Processor, tiling: Tiling, dtype: Any, workers: int) -> None:
        self._arguments = (processor, tiling, dtype, workers)
        self._recent: OrderedDict[tuple[int, ...], Array] = OrderedDict()
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def __call__(
        self, raw: Array, mask: Array | None, settled: Array | None, block_id: tuple[int, ...]
    ) -> Array:
        key = block_id[:-1]
        with self._lock:
            if key in self._recent:
                return self._recent[key].copy()
        stacked = self._compute(raw, mask, settled, key)
        with self._lock:
            self._recent[key] = stacked.copy()
            while sum(block.nbytes for block in self._recent.values()) > _REMEMBERED_BYTES:
                self._recent.popitem(last=False)
        return stacked

    def _compute(
        self, raw: Array, mask: Array | None, settled: Array | None, place: tuple[int, ...]
    ) -> Array:
        processor, tiling, dtype, workers = self._arguments
        frame = (0,) * (len(place) - len(tiling.shape))
        steps = zip(tiling.edges, place[len(frame) :], strict=True)
        block, inner = tiling.with_margin(tuple(slice(e[i], e[i + 1]) for e, i in steps))
        outputs = processor.process(
            raw[frame],
            None if mask is None else mask[frame].reshape(raw.shape[len(frame) : len(place)]),
            tuple(part.start for part in block),
            {} if settled is None else dict(settled.item()),
            workers,
            _no_progress,
        ).crop(inner)
        layers = [outputs.image, outputs.residual, outputs.lambda_map]
        planes = [layer.reshape(*outputs.residual.shape, -1) for layer in layers]
        return np.concatenate(planes, axis=-1, dtype=dtype)[(None,) * len(frame)]


class _SettleTask:
    def __init__(self, processor: Processor, frame_axes: int) -> None:
        self._processor, self._frame = processor, (0,) * frame_axes

    def __call__(self, raw: Array, mask: Array | None) -> Array:
        frame = self._frame
        mask = None if mask is None else mask[frame]
        return np.full((1,) * len(frame), self._processor.settle(raw[frame], mask, _no_progress))


def graph(source: Source, processor: Processor, tiling: Tiling, workers: int) -> Outputs:
    frame_axes, axes = len(source.frame_shape), tuple(range(len(source.shape)))
    chunks = (
        *((1,) * n for n in source.frame_shape),
        *(tuple(np.diff(e).tolist()) for e in tiling.edges),
    )
    mask = source.mask
    if isinstance(mask, np.ndarray):
        mask = da.from_array(mask, chunks, name=False)
    name = uuid4().hex

    def blocks(array: Any) -> Any:
        array = array.rechunk((*chunks, -1)[: array.ndim])
        depths = {axis: tiling.margin for axis in axes[frame_axes:] if len(chunks[axis]) > 1}
        return da.overlap.overlap(array, depths, "none") if depths else array

    def sample(array: Any) -> Any:
        for axis, runs in enumerate(tiling.sample_runs(), frame_axes):
            array = da.concatenate([array[(slice(None),) * axis + (run,)] for run in runs], axis)
        return array.rechunk((1,) * frame_axes + (-1,) * (array.ndim - frame_axes))

    settled = None
    if len(tiling) > 1 and processor.settings.declaration.settles:
        by_frame = da.blockwise(
            _SettleTask(processor, frame_axes),
            axes[:frame_axes],
            sample(source.data),
            tuple(range(source.data.ndim)),
            *((None, None) if mask is None else (sample(mask), axes)),
            concatenate=True,
            meta=np.empty((0,) * frame_axes, object),
            name=f"settle-{name}",
        )
        settled = by_frame[(..., *[None] * (source.data.ndim - frame_axes))]
    if mask is not None:
        mask = blocks(mask)[..., None] if source.rgb else blocks(mask)

    dtype = np.promote_types(source.image_dtype, np.float32)
    channels = source.data.shape[-1] if source.rgb else 1
    stacked = da.map_blocks(
        _BlockTask(processor, tiling, dtype, workers),
        blocks(source.data),
        mask,
        settled,
        chunks=(*chunks, (channels + 2,)),
        new_axis=None if source.rgb else len(axes),
        name=f"despeckle-{name}",
        meta=np.empty((0,) * (len(axes) + 1), dtype),
    )
    image = stacked[..., :channels] if source.rgb else stacked[..., 0]
    residual, lambda_map = (stacked[..., layer].astype(np.float32) for layer in (-2, -1))
    return Outputs(image.astype(source.image_dtype), residual, lambda_map)
