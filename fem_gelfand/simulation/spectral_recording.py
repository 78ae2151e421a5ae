"""What an instrument makes of the field at its sensors, frequency by frequency."""

from dataclasses import fields

import numpy as np

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem.instrument import Instrument
from fem_gelfand.problem.measurements import Measurements
from fem_gelfand.simulation.recording import Field, Recording

APPLICABLE = ("gaussian", "gains", "reference")


class SpectralRecording(Recording):
    """Each source, and each sensor of a body, has a complex gain at each frequency. Noise is relative."""

    def __init__(self, instrument: Instrument, blank: Measurements, seed: int) -> None:
        for field in fields(instrument):
            if field.name not in APPLICABLE and np.any(getattr(instrument, field.name) != field.default):
                raise InputError(f"`{field.name}` is for a record in time, not by frequency. Leave it out.")
        super().__init__(instrument, blank, seed)
        self._gains = np.exp(instrument.gains * self._normal(len(blank.sources), 1))
        if blank.in_body:
            self._gains = self._gains * np.exp(instrument.gains * self._normal(1, len(blank.points)))

    def means(self, field: Field) -> Array:
        return self._gains * field(self._blank.axis)

    def noisy(self, *runs: Array) -> list[Array]:
        return [run * (1 + (self._blank.noise or 0) * self._normal(*run.shape[::2])) for run in runs]

    def _normal(self, sources: int, sensors: int) -> Array:
        """(S, F, P). Steady light has no phase."""
        real, imaginary = self._rng.standard_normal((2, sources, len(self._blank.axis), sensors))
        return real + 1j * imaginary * (self._blank.axis[:, None] > 0)
