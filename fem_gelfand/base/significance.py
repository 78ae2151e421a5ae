"""The one false-alarm rate, and the thresholds that follow from it."""

from statistics import NormalDist

FALSE_ALARMS = 1e-3
"""The chance that one test finds, in a whole record, a fault or a parameter that is not there."""


def normal_limit(count: float = 1) -> float:
    """What none of so many standard normal numbers exceeds in size, but for a false alarm (Bonferroni)."""
    return -NormalDist().inv_cdf(FALSE_ALARMS / (2 * count))


DECISIVE = NormalDist().inv_cdf(FALSE_ALARMS) ** 2 / 2
"""The gain in log-likelihood that admits a variance. If the variance is 0, twice the gain is 0 or χ² of one
degree of freedom, half and half (Self and Liang, 1987)."""
