"""The instrument whose record `simulate` writes."""

from dataclasses import dataclass

from fem_gelfand.base.arrays import Array
from fem_gelfand.base.errors import InputError
from fem_gelfand.problem import checks
from fem_gelfand.problem.settings import check_number


@dataclass(frozen=True, eq=False)
class Instrument:
    """A sample's mean is gain · gate[response * u](t - delay) + dark. Times are in the record's unit.

    The record states what a user would know, and not the gains, the delays or the dark level.

    Attributes:
        gaussian: Whether the relative noise is Gaussian, with `noise` as its standard deviation.
        counts: Count photons, with Poisson noise: the mean count in the fullest sample, without `dark`.
        dark: A level that is added to every sample, in the record's unit.
        gains: The standard deviation of the logarithm of each curve's gain.
        delay: The time by which all curves are late.
        jitter: The standard deviation of each curve's own delay.
        gate: Each sample is the mean, or for counts the sum, over a gate of this width.
        reference: Whether to record a second run with a = 0.
        response_times, response: The source's course in time, (K,) and (K,), (S, K) or (S, K, P). For waves
            it is blurred by the Gaussian of `pulse_width`, and the record states the blurred one.
        period: The pulses of heat repeat after this time, so the tails of earlier ones add in.
    """

    gaussian: bool = False
    counts: float | None = None
    dark: float = 0.0
    gains: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    gate: float | Array | None = None
    reference: bool = False
    response_times: Array | None = None
    response: Array | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        for name in ("gaussian", "reference"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"`{name}` is {getattr(self, name)!r}. Give True or False.")
        check_number("dark", self.dark, zero=True, most=1e18)
        check_number("gains", self.gains, zero=True, most=3)
        check_number("jitter", self.jitter, zero=True)
        checks.number("delay", self.delay)
        if self.counts is not None:
            check_number("counts", self.counts, most=1e15)
            if self.gaussian:
                raise InputError("`counts` have Poisson noise, not `gaussian`. Give one of the two.")

    @property
    def noise_model(self) -> str:
        return "counts" if self.counts else "gaussian" if self.gaussian else "uniform"

    @property
    def is_ideal(self) -> bool:
        """Whether it records the field itself, but for relative noise. No other records a flux."""
        shaped = self.gate is not None or self.response is not None or self.period is not None
        return not (shaped or self.counts or self.dark or self.gains or self.delay or self.jitter)
