"""An image and its settings, with everything that is common to all blocks settled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from napari_despeckle.errors import DespeckleError
from napari_despeckle.pipeline import eager
from napari_despeckle.pipeline.processor import Outputs, Processor, Settled
from napari_despeckle.pipeline.recipe import Recipe, unpack_mask
from napari_despeckle.pipeline.result import Result
from napari_despeckle.pipeline.settings import Settings
from napari_despeckle.pipeline.source import Frame, Region, Source, as_array, open_source
from napari_despeckle.pipeline.survey import Survey
from napari_despeckle.pipeline.tiling import Tiling
from napari_despeckle.pipeline.validity import PixelRules
from napari_despeckle.speckle.domains import GreyMap
from napari_despeckle.speckle.model import NoiseModel


@dataclass(frozen=True)
class Scan:
    """An image whose pixel rules and noise are known. Any method can run on it."""

    source: Source
    mask: Any
    rules: PixelRules
    noise: NoiseModel

    @classmethod
    def open(cls, image: Any, mask: Any, settings: Settings, *, whole: bool = False) -> "Scan":
        """`whole` says that all of it will be computed, so the outputs must fit in memory."""
        if mask is not None:
            mask = unpack_mask(mask) if isinstance(mask, Mapping) else as_array(mask)
        source = open_source(image, mask, settings.rgb, settings.axes, settings.spacing)
        if whole and not source.lazy:
            eager.require_room_for_outputs(source)
        dimensions = len(source.spacing)
        grain = settings.noise.grain if settings.noise else settings.grain
        if grain is not None and len(grain) not in (1, dimensions):
            raise DespeckleError(
                f"grain needs one size, or one for each of the {dimensions} spatial axes, "
                f"not {list(grain)}."
            )
        grain = grain and grain * (dimensions // len(grain))
        domain = settings.noise.domain if settings.noise else settings.domain
        if source.data.dtype.kind == "c":
            if domain not in ("auto", "amplitude"):
                raise DespeckleError(
                    f"Complex data are a field, despeckled as its amplitude, so the domain cannot "
                    f'be "{domain}". Leave it "auto".'
                )
            domain = "amplitude"
        survey = Survey(source, settings.nodata)
        if settings.noise and grain:
            survey.check_domain(domain)
            return cls(source, mask, survey.rules, replace(settings.noise, grain=grain))
        return cls(source, mask, survey.rules, survey.noise(domain, settings.looks, grain))


class Run:
    def __init__(self, scan: Scan, settings: Settings) -> None:
        self._scan, self._settings = scan, settings
        self.source, noise, method = scan.source, scan.noise, settings.declaration
        self._notes = list(noise.notes)
        if len(self.source.spacing) == 3 and not method.volumetric:
            self.source = replace(self.source, spacing=(1.0, 1.0))
            noise = replace(noise, grain=noise.grain[1:])
            self._notes.append(f"{method.name} is a 2D method, so it worked slice by slice.")
        if any(method.parameters[name].in_grey_levels for name in settings.parameters):
            noise = replace(noise, grey_map=GreyMap())
        self._processor = Processor(settings, scan.rules, noise, self.source.spacing)
        self._tiling = Tiling.plan(self.source.spatial_shape, settings, noise)
        self._settled: dict[Frame, Settled] = {}

    def region(
        self, frame: Frame, core: Region, workers: int, progress: Callable[[float], None]
    ) -> Outputs:
        """One region of one frame, as the whole run would give it."""
        parts = (self.source, self._processor, self._tiling)
        block, _ = self._tiling.with_margin(core)
        whole = tuple(part.stop - part.start for part in block) == self.source.spatial_shape
        if not whole and frame not in self._settled:
            self._settled[frame] = eager.settle_frame(*parts, frame, progress)
        settled = self._settled.get(frame, {})
        return eager.process_region(*parts, (frame, core), settled, workers, progress)

    def result(self, workers: int, progress: Callable[[float], object] | None) -> Result:
        source, parts = self.source, (self.source, self._processor, self._tiling)
        if source.lazy:
            from napari_despeckle.pipeline.lazy import graph

            # Dask's scheduler spreads the blocks over the cores.
            outputs = graph(*parts, 1)
        else:
            outputs = eager.compute(*parts, workers, progress)
        notes = self._notes.copy()
        if not outputs.converged:
            notes.append(
                f"The solver stopped short of its tolerance at {outputs.iterations} iterations."
            )
        if progress:
            progress(1.0)
        return Result(
            source.restore_axes(outputs.image),
            source.restore_axes(outputs.residual),
            source.restore_axes(outputs.lambda_map),
            "used" if self._processor.uses_lambda else "suggested",
            self._scan.noise,
            None if source.lazy else outputs.iterations,
            None if source.lazy else outputs.converged,
            Recipe.of(self._settings, self._scan.mask, self._scan.noise),
            tuple(notes),
        )
