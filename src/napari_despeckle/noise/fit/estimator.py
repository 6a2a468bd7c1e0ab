"""Estimates the noise model: what the values are, and the speckle by value and by place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_despeckle.errors import DespeckleError
from napari_despeckle.noise import statistics
from napari_despeckle.noise.domains import LINEAR_DOMAINS, Floor
from napari_despeckle.noise.fit import classify, even_fit, node_fit
from napari_despeckle.noise.fit.even_fit import IMAGE_PLANE, Given
from napari_despeckle.noise.fit.floor_fit import fit_floor
from napari_despeckle.noise.fit.patches import SIDES, Crop, largest_patches
from napari_despeckle.noise.fit.reading import Reading
from napari_despeckle.noise.fit.uneven_model import of_scan, with_field
from napari_despeckle.noise.model import NoiseModel
from napari_despeckle.numerics.compiled import Array

_FEWEST_LOOKS_OF_COUNTS = 0.3


def estimate(
    crops: Sequence[Crop],
    frame: tuple[int, int],
    dimensions: int,
    domain: str,
    looks: float | None,
    grain: tuple[float, ...] | None,
) -> NoiseModel:
    """The noise model of an image, from pieces of it. What is given is kept."""
    sample = classify.pixel_sample(crops)
    signed = classify.is_signed(crops, sample)
    if signed:
        classify.refuse_signed(sample, domain)
    if looks and grain and domain not in ("auto", "log"):
        return NoiseModel(domain, looks, grain)
    counts = classify.is_counts(sample)
    patches = largest_patches(crops, IMAGE_PLANE, counts)
    if not patches:
        if patches is None and sample.size and np.ptp(sample) and (not looks or domain == "log"):
            raise DespeckleError(
                f"The valid pixels hold no whole {SIDES[-1]} x {SIDES[-1]} patch, the minimum "
                "to measure speckle on. Widen the mask, set nodata=None if zeros are data, "
                "or give looks and a linear domain."
            )
        return _without_measurement(sample, signed, domain, looks, grain or (1.0,) * dimensions)

    display = classify.is_display(crops, sample) and not counts
    linear, notes = domain in LINEAR_DOMAINS, []
    reading = None
    if domain in ("db", "log") or (domain == "auto" and display):
        reading = Reading.of(node_fit.survey(crops, frame, linear=False, display=display))
    tissue = reading.on_tissue(patches) if reading else patches
    is_sector = reading is not None and reading.is_turned and reading.is_uneven_scan
    if domain == "auto" and not signed and not is_sector:
        coarse = reading is not None and reading.is_coarse
        linear, clear = classify.is_linear(tissue, display, coarse)
        if reading and reading.has_bright_tail:
            linear = clear = True
        if not clear and not (reading and reading.is_scan and not linear):
            kind = "linear" if linear else "log-compressed"
            notes.append(
                f"The data seem {kind}, but the evidence is weak: set the domain if known."
            )

    floor, lifted, as_shown = Floor(), crops, reading
    if linear:
        floor = Floor() if looks else fit_floor(patches, sample)
        if floor:
            lifted = [replace(crop, values=floor.lift(crop.values)) for crop in crops]
            patches = replace(patches, values=floor.lift(patches.values))
        tissue, reading = patches, Reading.of(node_fit.survey(lifted, frame, True, display))
    elif reading is None and domain == "auto" and not display:
        reading = Reading.of(node_fit.survey(crops, frame, linear=False, display=False))
        tissue = reading.on_tissue(patches) if reading else patches

    if linear and domain == "auto" and as_shown and reading and as_shown.is_uneven_scan:
        # A display curve serves wherever the linear law does not.
        linear = reading.has_panes or not reading.fits_badly(has_field=False)
        floor, reading = (floor, reading) if linear else (Floor(), as_shown)
    if domain == "auto" and linear and (counts or (floor and classify.is_intensity(patches))):
        domain = "intensity"
    given = Given(domain, looks, grain, dimensions)
    compressed = not linear and (domain == "log" or (domain == "auto" and display))
    if reading and compressed and (reading.is_uneven_scan or reading.has_panes):
        noise = of_scan(reading, crops, given, sample)
        return _with_notes(noise, reading, notes)
    noise = even_fit.model(lifted, tissue, sample, given, linear, display)
    if reading and noise.domain == "log" and (reading.is_uneven_scan or reading.has_panes):
        noise = of_scan(reading, crops, given, sample)
    elif reading and reading.has_panes:
        noise = with_field(noise, reading, given)
    elif counts and noise.domain == "intensity" and not looks:
        # The logarithm of a few whole numbers varies less than Gamma speckle of their variance.
        variation = np.median(np.square(patches.deviations / np.maximum(patches.means, 1e-30)))
        noise = replace(
            noise, looks=float(np.clip(1 / variation, _FEWEST_LOOKS_OF_COUNTS, noise.looks))
        )
    return _with_notes(replace(noise, floor=floor), reading, notes)


def _with_notes(noise: NoiseModel, reading: Reading | None, notes: list[str]) -> NoiseModel:
    notes = [*notes, *noise.notes]
    if reading and even_fit.FAINT not in notes and reading.fits_badly(noise.field is not None):
        notes.append(
            "The noise model fits this image badly, so check the residual. Measure the noise in a "
            "region of even tissue, or give looks and grain."
        )
    return replace(noise, notes=tuple(notes))


def _without_measurement(
    sample: Array, signed: bool, domain: str, looks: float | None, grain: tuple[float, ...]
) -> NoiseModel:
    if domain == "auto":
        domain = "log" if signed else "intensity"
    looks = looks if looks and domain != "log" else statistics.MAX_LOOKS
    scale = (float(np.ptp(sample)) if sample.size and domain == "log" else 0) or 1.0
    return NoiseModel(domain, looks, grain, scale, notes=("There is no speckle to measure.",))
