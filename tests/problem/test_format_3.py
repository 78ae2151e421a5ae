"""Records by frequency, responses for each pair, periods and regions."""

from pathlib import Path

import numpy as np
import pytest
from records import assert_same, small, survey

import fem_gelfand as fg
from fem_gelfand.cli import main

VALUES = (np.arange(1, 13) * np.exp(0.7j * np.arange(1, 13))).reshape(2, 2, 3)
COURSES = np.arange(1.0, 19).reshape(2, 3, 3)
TABLE = "kind,wave\nlower,1,1\nupper,2,2\nsource,0,0\n{}\nend\n"


def spectral(**changes):
    values = {"kind": "wave", "lower": [1, 1], "upper": [2, 2], "source": [[0, 0], [3, 2]]}
    values |= {"points": [[1, 1.5], [4, 0.5], [2, 2]], "frequencies": [0.5, 2], "dirichlet": VALUES}
    return fg.Measurements(**values | changes)


def layered(**changes):
    return survey(**{"leakage": 2, "regions": [3, 1], "diffusivity": [70, 50]} | changes)


RECORDS = {
    "waves": lambda: spectral(reference=np.where(abs(VALUES) > 2.5, 2 * VALUES, np.nan), noise=0.01),
    "one source": lambda: spectral(source=[0, 0], dirichlet=VALUES[0]),
    "modulated": lambda: spectral(kind="heat", leakage=1, frequencies=[0.1], dirichlet=VALUES[:, 0]),
    "steady": lambda: spectral(kind="heat", leakage=1, frequencies=0, dirichlet=abs(VALUES[:, :1])),
    "pairs": lambda: survey(response=COURSES),
    "sensors": lambda: survey(response=COURSES[:1]),
    "period": lambda: small(period=1.25),
    "regions": lambda: layered(background=[-1, -2]),
}


@pytest.mark.parametrize("name", RECORDS)
def test_format_3_passes_through_every_kind_of_file(tmp_path, name):
    data = RECORDS[name]()
    for extension in ("csv", "mat", "npz"):
        data.save(tmp_path / f"data.{extension}")
        assert_same(fg.load(tmp_path / f"data.{extension}"), data)
    with np.load(tmp_path / "data.npz") as file:
        assert file["format_version"] == 3


@pytest.mark.parametrize("extension", ["npz", "csv", "mat"])
def test_files_of_format_version_2_open(extension):
    assert_same(fg.load(Path(__file__).parents[1] / "data" / f"version2.{extension}"), survey())


def test_a_response_that_the_sensors_share_needs_only_format_2():
    data = survey(response=COURSES[..., :1])
    assert data.response.shape == (2, 3) and not data.format_3_keys
    np.testing.assert_equal(data.responses(), COURSES[..., :1])


def test_a_shot_keeps_its_own_responses_and_an_unmeasured_pair_needs_none():
    courses = COURSES.copy()
    courses[1, :, 0] = np.nan
    np.testing.assert_equal(survey(response=courses).shot(1).response, np.nan_to_num(courses[1:]))


def test_values_are_sorted_with_their_frequencies():
    turned = spectral(frequencies=[2, 0.5], dirichlet=VALUES[:, ::-1], reference=VALUES[:, ::-1])
    assert_same(turned, spectral(reference=VALUES))


@pytest.mark.parametrize(
    "rows",
    [
        "x1,1,4\nx2,1,0\nfrequency,dirichlet,dirichlet\n2,1e-3-2.5e+1i,(4j)",
        "x1,1,,4,\nx2,1,,0,\nFrequencies,dirichlet re,dirichlet im,dirichlet re,dirichlet im\n2,.001,-25,0,4",
        "x1,1,4,1,4\nx2,1,0,1,0\nfrequency,dirichlet_real,dirichlet_real,dirichlet_imag,dirichlet_imag\n"
        "2,0.001,0,-25,4",
    ],
)
def test_a_table_may_spell_complex_values_in_several_ways(tmp_path, rows):
    (tmp_path / "data.csv").write_text(TABLE.format(rows))
    data = fg.load(tmp_path / "data.csv")
    assert data.dirichlet.tolist() == [[0.001 - 25j, 4j]] and data.points.tolist() == [[1, 1], [4, 0]]


@pytest.mark.parametrize(
    ("make", "changes", "words"),
    [
        (spectral, {"times": [1, 2]}, "Both `times` and `frequencies`"),
        (spectral, {"frequencies": None}, "Neither `times` nor `frequencies`"),
        (spectral, {"frequencies": None, "times": [1, 2], "kind": "heat"}, "complex .* give `frequencies`"),
        (spectral, {"dirichlet": abs(VALUES)}, "`dirichlet` is real at the frequency 0.5, so its phase"),
        (spectral, {"reference": abs(VALUES) + 0j}, "`reference` is real"),
        (spectral, {"frequencies": [0, 1]}, "no wave"),
        (spectral, {"frequencies": [-1, 1]}, "negative"),
        (spectral, {"frequencies": [1, 1]}, "1 twice"),
        (spectral, {"dirichlet": VALUES.transpose(0, 2, 1)}, r"\(sources, frequencies, sensors\)"),
        (spectral, {"gate": 0.1}, "`gate` is for a record in time"),
        (spectral, {"noise_model": "counts"}, "'counts', but this record has `frequencies`"),
        (survey, {"period": 0.5}, "`period` is 0.5, shorter than the record"),
        (survey, {"response": COURSES[..., :2]}, r"shape \(2, 3, 2\).*\(sources, times, sensors\)"),
        (survey, {"response": COURSES * [1, 0, 1]}, "empty for sensor 2 of source 1"),
        (layered, {"background": [1, 2, 3]}, "`background` has 3 values, but `regions` has 2"),
        (layered, {"regions": None}, "`diffusivity` has 2 values.*`regions`"),
        (layered, {"diffusivity": [70, 0]}, "`diffusivity` is 0"),
        (layered, {"regions": [1, 1]}, "each physical group once"),
        (layered, {"regions": [1, 1.5]}, "whole numbers"),
        (layered, {"leakage": None}, "`regions` are those of a body"),
    ],
)
def test_a_bad_record_is_refused_with_its_key_and_cause(make, changes, words):
    with pytest.raises(fg.InputError, match=words):
        make(**changes)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("modulated", "frequencies     1 from 0.1"),
        ("pairs", "one for each pair"),
        ("period", "period          1.25"),
        ("regions", "diffusivity (70, 50), background (-1, -2)"),
    ],
)
def test_inspect_describes_format_3(tmp_path, capsys, name, words):
    RECORDS[name]().save(tmp_path / "data.npz")
    picture = ["-o", str(tmp_path / "data.png")] if name == "modulated" else ["--no-picture"]
    assert main(["inspect", str(tmp_path / "data.npz"), *picture]) == 0
    assert words in capsys.readouterr().out
    assert (tmp_path / "data.png").exists() == (name == "modulated")
