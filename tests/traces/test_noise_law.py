"""The law of the noise, against what was put in."""

import numpy as np
import pytest
from scipy.stats import poisson

from fem_gelfand.base.significance import FALSE_ALARMS
from fem_gelfand.traces.noise_law import Noise, fit_noise


@pytest.mark.parametrize(
    "law", [Noise(0.02), Noise(shot=1e-3), Noise(floor=0.01), Noise(0.02, 0, 1e-4), Noise(0.05, 1e-4, 5e-4)]
)
def test_only_the_parts_that_are_there_are_found_despite_outliers(law):
    rng = np.random.default_rng(0)
    levels = 10 ** rng.uniform(-5, 1, 8000)
    errors = np.sqrt(law.variance(levels)) * rng.standard_normal(8000) + (rng.random(8000) < 0.002)
    found = fit_noise(errors, levels)
    expected = pytest.approx((law.relative, law.shot, law.floor), rel=0.15, abs=0)
    assert (found.relative, found.shot, found.floor) == expected


@pytest.mark.parametrize("mean", [0.05, 1, 30, 1e4])
def test_counts_pass_the_limit_no_more_often_than_stated(mean):
    limit = mean + np.sqrt(mean) * Noise(shot=1).limit(np.sqrt(mean), 10**6)
    assert 10**6 * poisson.sf(limit, mean) < FALSE_ALARMS
