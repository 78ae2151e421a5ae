"""What would run for minutes is refused at once."""

import re

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import bodies, reference
from fem_gelfand.problem.experiment import sensor_grid
from fem_gelfand.runtime import memory


@pytest.mark.parametrize(
    ("sources", "upper", "cause"),
    [
        (3000, [1, 1], "3,000 sources are over the limit of 500"),
        (1, [1000, 1], "1,000 to 1, over the limit of 100 to 1"),
        (1, [1, 1, 1e-4], "10,000 to 1"),
    ],
)
def test_too_many_sources_and_too_thin_a_prism_are_refused_but_their_record_opens(sources, upper, cause):
    lower = np.zeros(len(upper))
    places = lower - np.linspace(1, 2, sources)[:, None]
    data = fg.Measurements("heat", lower, upper, places, [upper], [1, 2], np.ones((sources, 2, 1)))
    truth = fg.Coefficient(np.ones((2,) * len(upper)), lower, upper, places, [upper])
    for solve, given in (fg.invert, data), (fg.Misfit, data), (fg.simulate, truth):
        with pytest.raises(fg.InputError, match=cause):
            solve(given)


def test_too_many_sensors_are_refused_by_the_number_asked_for():
    with pytest.raises(fg.InputError, match="1,000,000,000 sensors a side"):
        sensor_grid(fg.letter("A").prism, 10**9)


def test_a_job_that_the_machine_cannot_hold_is_refused_with_cells_that_would_do(monkeypatch):
    assert 1e8 < memory.machine_bytes() < 1e14
    monkeypatch.setattr(memory, "machine_bytes", lambda: 3.3e8)
    data = reference.measure("A2", samples=100)
    with pytest.raises(fg.InputError, match=r"has 0.33 GB.*ranks on \d+ such machines") as caught:
        fg.invert(data, refinement=fg.Refinement(cells=30))
    cells = int(re.search(r"--cells (\d+)", str(caught.value))[1])
    assert fg.invert(data, refinement=fg.Refinement(cells=cells), quiet=True).a.shape == (cells, cells)
    with pytest.raises(fg.InputError, match="This job needs about"):
        fg.invert(data, refinement=fg.Refinement(cells=cells + 1))


def test_a_body_that_the_machine_cannot_hold_is_refused_before_its_first_solve(monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: 4e8)
    monkeypatch.setattr("fem_gelfand.forward.body_plan.Plan.diffusion", None)
    with pytest.raises(fg.InputError, match=r"has 0.4 GB.*give a mesh of [\d,]+ cells, or use a larger"):
        fg.invert(bodies.record("disc", "1e4", 0), body=bodies.DATA / "disc.geo")
