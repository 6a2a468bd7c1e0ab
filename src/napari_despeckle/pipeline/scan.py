"""An image whose pixel rules and noise are known."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.noise.model import NoiseModel
from napari_despeckle.picture.colour import Palette
from napari_despeckle.picture.colour_kind import ColourKind
from napari_despeckle.picture.validity import PixelRules
from napari_despeckle.pipeline import eager
from napari_despeckle.pipeline.bands import BANDS, join_bands, pick_band
from napari_despeckle.pipeline.channels import Channels, arranged
from napari_despeckle.pipeline.processor import Outputs
from napari_despeckle.pipeline.recipe import unpack_mask
from napari_despeckle.pipeline.settings import Settings
from napari_despeckle.pipeline.source import Frame, Region, Source, as_array
from napari_despeckle.pipeline.survey import Survey


@dataclass(frozen=True)
class Scan:
    """Any method can run on it."""

    source: Source
    mask: Any
    rules: PixelRules
    noise: NoiseModel
    channels: Channels | None = None
    parts: tuple["Scan", ...] = ()
    """With `channels` or `bands`, each one's own scan."""
    bands: bool = False
    """Whether the colours are a composite of bands."""

    @classmethod
    def open(cls, image: Any, mask: Any, settings: Settings, *, whole: bool = False) -> "Scan":
        """`whole` says that all of it will be computed, so the outputs must fit in memory."""
        if mask is not None:
            mask = unpack_mask(mask) if isinstance(mask, Mapping) else as_array(mask)
        source, channels = arranged(image, mask, settings)
        if whole and not source.lazy:
            eager.require_room_for_outputs(source)
        if channels:
            return cls._of_channels(source, mask, settings, channels)
        survey = Survey(source, settings.nodata)
        if survey.colour is ColourKind.BANDS:
            return cls._of_bands(source, mask, settings)
        return cls._of_one(source, mask, settings, survey)

    def part_at(self, frame: Frame) -> tuple["Scan", Frame]:
        """The scan of the channel that a frame belongs to, and the frame's place in it."""
        if not self.channels:
            return self, frame
        index, frame = self.channels.locate(frame)
        return self.parts[index], frame

    def pick(self, source: Source, index: int) -> Source:
        """The part of that index, of a source that is arranged like this one."""
        if self.bands:
            return pick_band(source, index)
        return self.channels.pick(source, index) if self.channels else source

    def parts_in(self, frame: Frame) -> tuple[range, Frame]:
        """The indices of the parts that make up a frame, and the frame's place in them."""
        index, frame = self.channels.locate(frame) if self.channels else (0, frame)
        return range(BANDS) if self.bands else range(index, index + 1), frame

    def joined(
        self, parts: Iterator[Outputs], place: tuple[Frame, Region] | None = None
    ) -> Outputs:
        """From the outputs of all parts, or from those of `parts_in` one region of a frame."""
        if self.bands:
            return join_bands(self.source.read(*place)[0] if place else self.source.data, parts)
        return (
            self.channels.join(self.source, parts) if self.channels and not place else next(parts)
        )

    @classmethod
    def _of_channels(
        cls, source: Source, mask: Any, settings: Settings, channels: Channels
    ) -> "Scan":
        parts = cls._each([channels.pick(source, i) for i in range(channels.count)], settings)
        noise = NoiseModel.of_channels([part.noise for part in parts], channels.axis)
        return cls(source, mask, parts[0].rules, noise, channels, parts)

    @classmethod
    def _of_bands(cls, source: Source, mask: Any, settings: Settings) -> "Scan":
        parts = cls._each([pick_band(source, index) for index in range(BANDS)], settings)
        noise = NoiseModel.of_channels([part.noise for part in parts], None)
        note = "The colours are separate bands, so each was filtered alone."
        noise = replace(noise, notes=(note, *noise.notes))
        rules = PixelRules(None, Palette.learn(np.empty((0, 3))))
        return cls(source, mask, rules, noise, None, parts, bands=True)

    @classmethod
    def _each(cls, sources: Sequence[Source], settings: Settings) -> tuple["Scan", ...]:
        given = settings.noise and settings.noise.channels
        if given and len(given) != len(sources):
            raise DespeckleError(
                f"noise holds the models of {len(given)} channels, and the image has "
                f"{len(sources)}."
            )
        return tuple(
            cls._of_one(
                source, None, replace(settings, noise=noise), Survey(source, settings.nodata)
            )
            for source, noise in zip(sources, given or [settings.noise] * len(sources), strict=True)
        )

    @classmethod
    def _of_one(cls, source: Source, mask: Any, settings: Settings, survey: Survey) -> "Scan":
        if settings.noise and settings.noise.channels:
            raise DespeckleError(
                "noise holds a model for each channel. Give channel_axis, or one of noise.channels."
            )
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
        if settings.noise and grain:
            survey.check_domain(domain)
            noise = _fitted_to(replace(settings.noise, grain=grain), source)
            return cls(source, mask, survey.rules, noise)
        return cls(source, mask, survey.rules, survey.noise(domain, settings.looks, grain))


def _fitted_to(noise: NoiseModel, source: Source) -> NoiseModel:
    """A given model, less a field that was measured on frames of another shape."""
    if noise.field is None or noise.field.frame == source.spatial_shape[-2:]:
        return noise
    rows, columns = noise.field.frame
    note = f"The noise was mapped on {rows} × {columns} pixels, so its typical values are used."
    return replace(noise, field=None, notes=(*noise.notes, note))
