"""What `simulate` records, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest

import fem_gelfand as fg
from benchmarks import reference
from fem_gelfand.cli import main

EMPTY = fg.Coefficient(np.zeros((2, 2)), [1, 1], [2, 2])
BLOCK = replace(EMPTY, a=np.pad([[3.0, 1.0]], 1))


def test_defaults_are_the_papers_source_sensors_and_times():
    data, paper = fg.simulate(fg.letter("A", 0.0), quiet=True), reference.measure("A2", noise=0)
    for key in ("source", "points", "neumann_points", "times"):
        assert getattr(data, key) == pytest.approx(getattr(paper, key))


def test_empty_prism_gives_the_heat_kernel_and_nothing_before_the_pulse():
    empty = fg.Coefficient(np.zeros((3, 2)), [-7, 2], [-4, 4], source=[-5, 5])
    data = fg.simulate(empty, times=[-1, 0, 0.3, 1, 7], quiet=True)
    t = data.times[2:, None]
    x, y = data.points - [-5, 5], data.neumann_points - [-5, 5]
    u, v = (np.exp(-(p**2).sum(1) / (4 * t)) / (4 * np.pi * t) for p in (x, y))
    assert not data.dirichlet[:2].any()
    assert data.dirichlet[2:] == pytest.approx(u, rel=1e-8)
    assert data.neumann[2:] == pytest.approx(-v * y[:, 0] / (2 * t), rel=1e-7)


def test_noise_is_a_seeded_uniform_factor():
    options = {"times": np.linspace(0.01, 0.1, 100), "quiet": True}
    clean = fg.simulate(EMPTY, **options)
    first, again, other = (fg.simulate(EMPTY, noise=0.05, seed=seed, **options) for seed in (1, 1, 2))
    for key in ("dirichlet", "neumann"):
        zeta = (getattr(first, key) / getattr(clean, key) - 1) / 0.05
        assert 0.99 < np.abs(zeta).max() <= 1
        assert zeta.std() == pytest.approx(3**-0.5, rel=0.03)
    assert np.array_equal(first.dirichlet, again.dirichlet)
    assert not np.array_equal(first.dirichlet, other.dirichlet)
    assert first.noise == 0.05


def test_sensors_off_the_far_face_record_no_neumann_data():
    assert fg.simulate(EMPTY, points=[[1, 1.5]], times=[0.1], quiet=True).neumann is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "light"}, "kind"),
        ({"setup": "other"}, "setup"),
        ({"setup": "paper", "kind": "wave"}, "heat data only"),
        ({"noise": 1.5}, "noise"),
        ({"seed": -1}, "seed"),
        ({"source": [1.5, 1.5]}, "inside"),
        ({"source": [0, 0, 0]}, "coordinates"),
        ({"source": [1e6, 0]}, "prism lengths away"),
        ({"points": [[1.5, 1.5]]}, "inside the boundary"),
        ({"speed": 2}, "speed"),
        ({"kind": "wave", "background": -1}, "background"),
        ({"diffusivity": 0}, "diffusivity"),
        ({"background": 1e3}, "grows past"),
        ({"leakage": 1}, "body"),
        ({"body": "disc.geo"}, "leakage"),
        ({"body": "disc.geo", "leakage": 1}, "no default sources"),
        ({"body": "disc.geo", "kind": "wave"}, "heat only"),
        ({"instrument": {"counts": 10}}, "Instrument"),
        ({"times": [2, 1]}, "increase"),
        ({"times": [1e-5]}, "No heat reaches"),
        ({"kind": "wave", "pulse_width": 0}, "pulse_width"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(fg.InputError, match=cause):
        fg.simulate(EMPTY, quiet=True, **options)


def test_a_field_too_large_for_a_double_is_refused(monkeypatch):
    monkeypatch.setattr("fem_gelfand.simulation.heat.LARGEST_LOG", 0.1)
    with pytest.raises(fg.InputError, match="grows past"):
        fg.simulate(fg.Coefficient(np.full((1, 1), 20.0), [1, 1], [2, 2]), times=[1], quiet=True)


@pytest.mark.parametrize("name", ["A2_ring", "A10_circle"])
def test_surveys_match_the_reference(name):
    case = reference.case(name)
    case |= {key: case[key][::5] for key in ("source", "z")}
    data = fg.simulate(reference.truth(name), source=case["source"], times=case["times"], quiet=True)
    z = np.log(data.dirichlet / reference.field(case | {"z": 0 * case["z"]}, data.times))
    assert abs(z - case["z"]).max() < 2e-4 * case["z"].max()


@pytest.mark.parametrize("kind", ["heat", "wave"])
def test_each_source_of_a_survey_gives_its_plain_record_and_curves_are_reciprocal(kind):
    places = [[0.8, 1.3], [2.3, 2.1]]
    options = {"kind": kind, "times": np.linspace(0.1, 3, 30), "pulse_width": 0.1, "quiet": True}
    with pytest.warns(UserWarning, match="lies on source"):
        survey = fg.simulate(BLOCK, source=places, points=places, **options).dirichlet
    plain = fg.simulate(BLOCK, source=places[0], points=places[1:], **options).dirichlet
    empty = fg.simulate(EMPTY, source=places[0], points=places[1:], **options).dirichlet
    signal = abs(plain - empty).max()
    assert np.isnan(survey[[0, 1], :, [0, 1]]).all() and signal > 0.01 * empty.max()
    assert abs(survey[0, :, 1] - plain[:, 0]).max() < 1e-3 * signal
    assert abs(survey[1, :, 0] - plain[:, 0]).max() < 5e-3 * signal


def test_the_medium_is_a_change_of_units():
    t, options = np.linspace(0.2, 3, 15), {"points": [[2, 1.5]], "quiet": True}
    scaled = replace(BLOCK, a=4 * BLOCK.a, diffusivity=4.0)
    unit = fg.simulate(BLOCK, times=t, **options)
    other = fg.simulate(scaled, times=t / 4, background=-2, amplitude=7, **options)
    assert (other.diffusivity, other.background, other.amplitude) == (4, -2, 7)
    assert other.neumann == pytest.approx(7 * np.exp(-t / 2)[:, None] * unit.neumann)

    unit = fg.simulate(BLOCK, kind="wave", times=t, pulse_width=0.1, **options)
    other = fg.simulate(scaled, kind="wave", times=t / 2, pulse_width=0.05, speed=2, **options)
    assert other.speed == 2 and other.dirichlet == pytest.approx(unit.dirichlet / 2)


def test_the_command_writes_a_survey_of_a_real_instrument(tmp_path):
    (tmp_path / "points.txt").write_text("# x1, x2\n2.5, 1\n1 2.5\n")
    np.savetxt(tmp_path / "response.txt", [[0, 0], [0.1, 1], [0.2, 0]])
    command = f"simulate --phantom T -q --samples 20 --final-time 1 -o {tmp_path}/data.npz --source 0 0"
    flags = f" --source 3 3 --points {tmp_path}/points.txt --diffusivity 2 --counts 500 --gate 0.05"
    assert main(f"{command}{flags} --reference --response {tmp_path}/response.txt".split()) == 0
    data = fg.load(tmp_path / "data.npz")
    assert data.dirichlet.shape == data.reference.shape == (2, 20, 2) and len(data.response) == 3
    assert (data.noise_model, data.gate, data.diffusivity) == ("counts", 0.05, 2)
    assert data.dirichlet.max() == pytest.approx(500, rel=0.2)
    for wrong in (" --source 1 2 3", f" --points {tmp_path}/data.npz", f" --response {tmp_path}/none"):
        assert main((command + wrong).split()) == 2
