"""Surveys, instruments and bodies in a record: what is refused, and what is left out."""

from dataclasses import asdict

import numpy as np
import pytest
from records import assert_same, small, survey

import fem_gelfand as fg

COUNTS = survey().dirichlet


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source": [[0, 0], [3, 2], [4, 4]]}, "`dirichlet` .* 3 sources.* source axis disagrees"),
        ({"source": [0, 0]}, "`dirichlet` .* source axis disagrees"),
        ({"dirichlet": COUNTS[0]}, "`dirichlet` .* source axis disagrees"),
        (
            {"dirichlet": COUNTS.transpose(1, 2, 0)},
            r"another order. Transpose it to \(sources, times, sensors",
        ),
        ({"source": [[0, 3, 4], [0, 2, 4]]}, "`source` .* Transpose"),
        ({"source": [[1.5, 2], [1.2, 2]]}, "inside or on the prism"),
        ({"noise_model": "poisson"}, "`noise_model` .* 'counts'"),
        ({"dirichlet": COUNTS - 20}, "`dirichlet` has mostly negative counts"),
        ({"reference": -COUNTS}, "`reference` has mostly negative counts"),
        ({"reference": COUNTS[..., :2]}, r"`reference` has shape \(2, 4, 2\)"),
        ({"response": []}, "`response` is empty"),
        ({"response": [0, 0, 0]}, "`response` is empty"),
        ({"response": [[0, 1, 0], [0, 0, 0]]}, "`response` is empty for source 2"),
        ({"response": np.ones((3, 2))}, "`response` has shape .* Transpose"),
        ({"response_times": None}, "`response_times`.* both, or neither"),
        ({"response_times": [0, 2, 1]}, "`response_times` must increase"),
        ({"response_times": [0, 50, 125]}, "`response` is not on the record's clock"),
        ({"response_times": [-7, -6.9, -6.8]}, "`response` is not on the record's clock"),
        ({"response_times": [0, 5e-5, 1e-4], "gate": None}, "`response` is not on the record's clock"),
        ({"gate": 0}, "`gate` .* not positive"),
        ({"gate": [0.1, 0.1, -1, 0.1]}, "`gate` .* not positive"),
        ({"gate": [0.1, 0.1]}, "`gate` has 2 widths"),
        ({"leakage": -1}, "`leakage` is -1"),
        ({"kind": "wave", "leakage": 1}, "for heat only"),
    ],
)
def test_a_bad_survey_is_refused_with_its_key_and_cause(changes, words):
    with pytest.raises(fg.InputError, match=words):
        survey(**changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source": [[1.5, 2], [3, 2]]}, "Source 1, .* is inside or on the prism"),
        ({"dirichlet": COUNTS * [[[np.nan]], [[1]]]}, "Source 1, .* has no usable curve"),
    ],
)
def test_a_bad_source_is_left_out_with_all_that_belongs_to_it(changes, words):
    with pytest.warns(UserWarning, match=words) as caught:
        data = survey(**changes)
    assert data.source.shape == (1, 2) and data.repairs == (str(caught[0].message),)
    assert_same(data.shot(0), survey().shot(1))


def test_the_curve_of_a_sensor_on_its_source_is_left_out():
    with pytest.warns(UserWarning, match="Sensor 2 lies on source 1"):
        data = survey(source=[[1.25, 0.5], [3, 2]])
    assert np.argwhere(np.isnan(data.dirichlet).all(1)).tolist() == [[0, 1], [1, 0]]
    with pytest.raises(fg.InputError, match="Sensor 1 lies on source 1.* nothing to invert"):
        small(points=[[0, -0.25]], dirichlet=np.ones((4, 1)))


@pytest.mark.filterwarnings("error")
def test_in_a_body_fibres_may_be_anywhere_and_are_not_moved():
    points = [[1.001, 1.5], [1.5, 2], [9, 9]]
    data = survey(leakage=0, source=[[1.5, 2], [3, 2]], points=points)
    assert data.points.tolist() == points and np.array_equal(data.dirichlet, COUNTS, equal_nan=True)


def test_a_noise_level_that_can_only_be_a_percentage_is_read_as_one():
    with pytest.warns(UserWarning, match="read as 5 percent"):
        assert small(noise=5).noise == 0.05


def test_one_source_is_a_survey_of_one():
    assert small().sources.tolist() == [[0, -0.25]]
    assert [small().stacked(key).shape for key in ("dirichlet", "reference")] == [(1, 4, 3), (1, 4, 0)]
    assert_same(small().shot(0), small())


@pytest.mark.parametrize(
    ("data", "version"),
    [
        (small(), 1),
        (small(noise_model="uniform"), 1),
        (small(points=[[1, 1.5], [1.25, 0.5], [2, 2]]), 2),
        (small(leakage=0), 2),
        (small(gate=0.1), 2),
        (small(noise_model="gaussian"), 2),
        (survey(), 2),
    ],
)
def test_only_a_record_that_needs_format_2_is_written_in_it(tmp_path, data, version):
    data.save(tmp_path / "data.npz")
    with np.load(tmp_path / "data.npz") as file:
        assert file["format_version"] == version
        assert ("noise_model" in file) == (data.noise_model != "uniform")


def load(folder, **changes):
    values = asdict(survey()) | changes
    np.savez(folder / "data.npz", **{key: value for key, value in values.items() if value is not None})
    return fg.load(folder / "data.npz")


def test_times_may_be_a_start_and_a_step(tmp_path):
    assert load(tmp_path, times=None, time_start=-0.25, time_step=0.5).times.tolist() == [
        -0.25,
        0.25,
        0.75,
        1.25,
    ]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"times": [1, 2, 3, 4]}, "both `times` and `time_start`"),
        ({"time_start": None}, "Only one of `time_start` and `time_step`"),
        ({"time_step": 0}, "`time_step` is 0"),
        ({"dirichlet": COUNTS.transpose(0, 2, 1)}, "another order"),
    ],
)
def test_an_unclear_clock_is_refused(tmp_path, changes, words):
    with pytest.raises(fg.InputError, match=words):
        load(tmp_path, **{"times": None, "time_start": 0, "time_step": 0.5} | changes)


def test_a_data_file_cannot_name_a_body(tmp_path):
    with pytest.warns(UserWarning, match="`body` is not a key.* cannot name a body"):
        assert_same(load(tmp_path, body="disc.geo"), survey())
