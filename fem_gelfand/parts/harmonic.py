"""The parts of a wave record by frequency: bands that take in its frequencies from the lowest up."""

from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from fem_gelfand.base import limits
from fem_gelfand.base.arrays import Array, rms
from fem_gelfand.forward.harmonic import Harmonic, HarmonicModel
from fem_gelfand.forward.model import Model
from fem_gelfand.parts.harmonic_start import likeliest_object
from fem_gelfand.parts.parts import Parts, Request
from fem_gelfand.parts.wave_images import IS_IT_SPEED, wave_images
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.problem.observations import Observations
from fem_gelfand.problem.result import Reconstruction
from fem_gelfand.runtime.parallel import on_root
from fem_gelfand.runtime.progress import Progress
from fem_gelfand.traces.wave.spectra import Spectra, read_spectra
from fem_gelfand.traces.wave.spectra_band import Levels, SpectralBand

PER_WAVELENGTH = 8
"""Cells and nodes to the shortest wavelength around the prism. They still resolve half that speed."""
RISE = 2.0
"""Of the top frequency from band to band: a phase that is fitted to a quarter turn then skips no cycle."""
SKIPPING = 1.5
"""With more of the longest waves across the prism, a fit from a uniform speed may skip a cycle."""
POOR, SUSPECT = 0.5, 0.15
"""The shares of the scattered wave that a fit may leave unexplained: in all, and at its best frequency."""


def harmonic_parts(data: Measurements, request: Request, comm: MPI.Comm, progress: Progress) -> Parts:
    """Collective."""
    spectra, dim = on_root(comm, lambda: read_spectra(data, request.band, request.screen)), data.prism.dim
    wanted = min(round(PER_WAVELENGTH * spectra.wavelengths), limits.CELLS[dim])
    cells = request.cells(data.prism, wanted)
    images = wave_images(request.images or ("a",), spectra.unit, data.speed)
    bands = _Bands(spectra, cells, tuple(image.name for image in images), comm, progress)
    counts = [len(spectra.omegas)] if request.all_at_once else _counts(spectra.omegas)

    def first_guess() -> dict[str, Array]:
        # In 3-D, without a direct solver, the search would take longer than the fit.
        if images[-1].name != "speed" or not _may_skip(spectra) or dim == 3:
            return {}
        m, share = bands.search()
        progress.say(f"  the likeliest uniform object leaves {share:.0%} of the scattered wave")
        return {"speed": images[-1].to_user(m)} if share < POOR else {}

    def finish(result: Reconstruction) -> Reconstruction:
        shares = bands.unexplained(np.array([x.from_user(getattr(result, x.name)) for x in images]))
        fit = result.summary["fit"] | {"unexplained": shares.tolist()}
        warnings = [
            *(_poor_fit(spectra, shares, result.speed is None) or _speed_in_the_gains(spectra, result)),
            *_too_slow(spectra, result, data.speed),
        ]
        return replace(result, summary=result.summary | {"fit": fit}, warnings=(*result.warnings, *warnings))

    return Parts(
        spectra,
        cells,
        images,
        [partial(bands.build, count) for count in counts],
        "`speed`",
        no_convexification="a record by frequency has no transform to heat data",
        first_guess=first_guess,
        model_error=lambda m: rms(bands.unexplained(m)),
        finish=finish,
        summary={"frequencies": spectra.frequencies.tolist()},
    )


def _counts(omegas: Array) -> list[int]:
    """How many frequencies each band has."""
    counts = [len(omegas)]
    while counts[0] > 1:
        lower = np.count_nonzero(omegas < omegas[counts[0] - 1] / RISE * (1 - 1e-9))
        counts.insert(0, min(int(lower) + 1, counts[0] - 1))
    return counts


class _Bands:
    """Successive bands share their frequencies' meshes. Every method is collective."""

    def __init__(
        self,
        spectra: Spectra,
        cells: tuple[int, ...],
        images: tuple[str, ...],
        comm: MPI.Comm,
        progress: Progress,
    ) -> None:
        self._spectra, self._cells, self._images = spectra, cells, images
        self._comm, self._progress = comm, progress
        self._harmonics: dict[int, Harmonic] = {}

    def build(self, count: int) -> tuple[Model, Observations]:
        """Of the lowest frequencies."""
        self._progress.say(f"  frequencies up to {self._spectra.frequencies[count - 1]:g}")
        self._model, self._band = self._lowest(count, self._images)
        observations = self._observe(self._band, None, None)
        assert observations is not None
        return self._model, observations

    def search(self) -> tuple[Array, float]:
        """At two frequencies, since one cannot tell a delay from that of a cycle more."""
        model, band = self._lowest(min(2, len(self._spectra.omegas)), ("speed",))
        model.tolerance = SUSPECT**2
        return likeliest_object(model, band, self._spectra.omegas[0] / (2 * np.pi))

    def _lowest(self, count: int, images: tuple[str, ...]) -> tuple[HarmonicModel, SpectralBand]:
        spectra, cell = self._spectra, float(np.prod(self._cells)) ** (-1 / len(self._cells))
        mine = range(self._comm.rank, count, self._comm.size)
        for f in mine[len(self._harmonics) :]:
            omega = spectra.omegas[f]
            # The edges of an image need some nodes, however long the wave.
            spacing = min(2 * np.pi / omega / PER_WAVELENGTH, cell * min(spectra.omegas[-1] / omega, 2))
            self._harmonics[f] = Harmonic(spectra.survey, omega, spacing, self._cells)
        model = HarmonicModel({f: self._harmonics[f] for f in mine}, self._cells, images, self._comm)
        return model, SpectralBand(spectra, model.readings)

    def unexplained(self, m: Array) -> Array:
        """In the last band."""
        output = self._model.solve(m)
        return on_root(self._comm, lambda: self._band.unexplained(output))

    def _observe(
        self, band: SpectralBand, before: Levels | None, output: Array | None
    ) -> Observations | None:
        if (found := on_root(self._comm, lambda: band.observe(output, before))) is None:
            return None
        return replace(found[0], about=partial(self._observe, band, found[1]))


def _may_skip(spectra: Spectra) -> bool:
    return bool(spectra.omegas[0] > 2 * np.pi * SKIPPING)


def _poor_fit(spectra: Spectra, shares: Array, only_a: bool) -> list[str]:
    share = rms(shares)
    # A laboratory's errors spoil some frequencies, and a false minimum spoils all.
    if share <= POOR and not (_may_skip(spectra) and shares.min() > SUSPECT):
        return []
    doubt = "so do not trust the picture" if share > POOR else "as a laboratory's errors may"
    text = f"The fit leaves {share:.0%} of the scattered wave unexplained, {doubt}. "
    if only_a and len(shares) > 1:
        return [text + IS_IT_SPEED]
    return [
        f"{text}It {'has probably' if share > POOR else 'may also have'} ended in a false minimum: add "
        f"frequencies below {spectra.frequencies[0]:g}. Or the object absorbs or leaves the prism"
        + ", or the sources are no points, which needs a `reference`" * (spectra.reference is None)
        + ", or the record holds only noise, whose level to state as `noise`" * (not spectra.noise)
        + "."
    ]


def _speed_in_the_gains(spectra: Spectra, result: Reconstruction) -> list[str]:
    """A change of speed scatters as an a that grows like ω², which a gain at each frequency can mimic."""
    spread = result.summary["instrument"]["log_gains"]["spread"]
    if result.speed is not None or spectra.reference is None or len(spectra.omegas) < 2 or spread <= SUSPECT:
        return []
    return [f"The image fits only if the gains differ from the `reference` by {spread:.0%}. {IS_IT_SPEED}"]


def _too_slow(spectra: Spectra, result: Reconstruction, speed: float) -> list[str]:
    """Spectral elements need π nodes to a wavelength."""
    if result.speed is None:
        return []
    needed = np.pi * spectra.wavelengths * speed / np.quantile(result.speed, 0.01)
    if needed <= max(result.speed.size ** (1 / result.speed.ndim), PER_WAVELENGTH * spectra.wavelengths):
        return []
    return [
        f"The mesh is too coarse for the image's slowest waves. Give `cells` of {1.3 * needed:.0f} or more."
    ]
