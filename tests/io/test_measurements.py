"""What makes a record, and the .npz and .mat files that hold one."""

import io
import tracemalloc
import warnings
import zipfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from records import assert_same, records, seeded, small, surveys
from scipy.io import savemat

import fem_gelfand as fg
from fem_gelfand.base import limits

DATA = Path(__file__).parents[1] / "data"


def keys(**changes):
    return {key: value for key, value in (asdict(small()) | changes).items() if value is not None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "sound"}, "'heat' or 'wave'"),
        ({"kind": "wave"}, "need `pulse_width`"),
        ({"upper": [2, 2, 2]}, "both 2, or both 3"),
        ({"upper": [2, 0.5]}, "not above"),
        ({"source": [1.5, 1.5]}, "inside or on the prism"),
        ({"source": [1, 1.5]}, "inside or on the prism"),
        ({"source": [0, np.nan]}, "NaN"),
        ({"points": [[1, 1.5], [1.25, 1.1], [2, 2]]}, "Sensor 2 .* 0.1 inside the boundary"),
        ({"points": [[1, 1.25, 2], [1.5, 1, 2]]}, "Transpose"),
        ({"neumann_points": [[1, 2]]}, "off the face x1 = 2"),
        ({"neumann_points": None}, "both, or neither"),
        ({"times": [0.1, 0.5, 0.5, 1]}, "sample 3 at 0.5 follows 0.5"),
        ({"times": [-3, -2, -1, 0]}, "no time after 0"),
        ({"dirichlet": np.ones((3, 4))}, "Transpose"),
        ({"dirichlet": np.ones((4, 2))}, "4 times and 3 sensors"),
        ({"dirichlet": np.full((4, 3), np.nan)}, "all NaN"),
        ({"dirichlet": np.full((4, 3), np.inf)}, "infinite"),
        ({"dirichlet": np.ones((4, 3), complex)}, "complex"),
        ({"dirichlet": [[1, 2, 3], [1]]}, "unequal length"),
        ({"noise": -5}, "0.01 for 1%"),
        ({"noise": [0.1, 0.2]}, "one number"),
        ({"noise_floor": -1}, "negative"),
        ({"diffusivity": 0}, "positive"),
        ({"amplitude": "big"}, "text"),
    ],
)
def test_a_bad_record_is_refused_with_its_cause(changes, words):
    with pytest.raises(fg.InputError, match=words):
        small(**changes)


def test_rounded_sensors_are_moved_onto_the_boundary():
    data = small(points=[[1.003, 1.5], [1.25, 0.998], [2.001, 2.503]], neumann_points=[[1.999, 2]])
    assert data.points.tolist() == [[1, 1.5], [1.25, 1], [2, 2.5]]
    assert data.neumann_points.tolist() == [[2, 2]]


def test_masked_samples_are_gaps():
    values = np.ma.masked_equal(np.arange(12).reshape(4, 3), 4)
    assert np.argwhere(np.isnan(small(dirichlet=values).dirichlet)).tolist() == [[1, 1]]


@pytest.mark.parametrize("extension", ["npz", "csv", "mat"])
def test_files_of_format_version_1_open(extension):
    assert_same(fg.load(DATA / f"version1.{extension}"), small())


@seeded
@given(records() | surveys(), st.permutations(["npz", "csv", "mat"]))
def test_a_record_passes_through_every_format_unchanged(tmp_path_factory, data, extensions):
    copy = data
    for extension in extensions:
        path = tmp_path_factory.getbasetemp() / f"trip.{extension}"
        copy.save(path)
        copy = fg.load(path)
    assert_same(copy, data)


@pytest.mark.parametrize("extension", ["npz", "csv"])
def test_a_file_cut_anywhere_is_refused(tmp_path, extension):
    whole, path = (DATA / f"version1.{extension}").read_bytes().rstrip(), tmp_path / f"cut.{extension}"
    for size in range(0, len(whole), 1 + len(whole) // 400):
        path.write_bytes(whole[:size])
        with pytest.raises(fg.InputError, match=f"cut.{extension}"):
            fg.load(path)


def test_a_matlab_file_cut_within_a_variable_is_refused(tmp_path):
    (tmp_path / "cut.mat").write_bytes((DATA / "version1.mat").read_bytes()[:-5])
    with pytest.raises(fg.InputError, match="cut short"):
        fg.load(tmp_path / "cut.mat")


def test_a_matlab_file_with_a_wrong_type_code_is_refused(tmp_path):
    doubles = bytes([9, 0, 0, 0, 96, 0, 0, 0])
    (tmp_path / "m.mat").write_bytes(
        (DATA / "version1.mat").read_bytes().replace(doubles, b"\x89" + doubles[1:])
    )
    with pytest.raises(fg.InputError, match="damaged"):
        fg.load(tmp_path / "m.mat")


@seeded
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_changed_byte_of_an_archive_is_never_read_silently(tmp_path_factory, place, bits):
    content, path = (
        bytearray((DATA / "version1.npz").read_bytes()),
        tmp_path_factory.getbasetemp() / "bit.npz",
    )
    content[int(place * len(content))] ^= bits
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            data = fg.load(path)
        except (fg.InputError, UserWarning):
            return
    assert_same(data, small())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"format_version": 4, "times": None}, "newer .* Upgrade"),
        ({"times": None, "time": [1]}, "no `times`. Is `time` misspelt"),
        ({"noise": np.array(None)}, "`noise` holds Python objects"),
        ({"Noise": 0.1}, "both `noise` and `Noise`"),
        ({"dirichlet": None, "a": [1]}, "a coefficient or a result"),
    ],
)
def test_a_bad_archive_is_refused_by_name(tmp_path, changes, words):
    np.savez(tmp_path / "bad.npz", **keys(**changes))
    with pytest.raises(fg.InputError, match=f"bad.npz: .*{words}"):
        fg.load(tmp_path / "bad.npz")


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"difusivity": 3}, "Did you mean `diffusivity`"), ({"speed": 3}, "does not apply")],
)
def test_a_key_that_is_not_used_draws_a_warning(tmp_path, changes, words):
    np.savez(tmp_path / "odd.npz", **keys(**changes))
    with pytest.warns(UserWarning, match=words):
        assert fg.load(tmp_path / "odd.npz").diffusivity == 1


def test_other_programs_types_and_letter_case_are_read(tmp_path):
    values = keys(kind=b"Heat ", lower=np.ones((2, 1), "i2"), dirichlet=np.asfortranarray(small().dirichlet))
    with open(tmp_path / "OTHER.NPZ", "wb") as file:
        np.savez_compressed(file, **{key.upper(): value for key, value in values.items()})
    assert_same(fg.load(tmp_path / "OTHER.NPZ"), small())


@pytest.mark.parametrize("in_struct", [False, True])
def test_matlab_columns_empty_values_and_structs_are_read(tmp_path, in_struct):
    values = keys(noise_floor=np.empty((0, 0)))
    savemat(
        tmp_path / "m.mat", {"data": values} if in_struct else values, do_compression=True, oned_as="column"
    )
    assert_same(fg.load(tmp_path / "m.mat"), small())


@pytest.mark.parametrize("shape", [(800, 10**6), (2 * 10**6, 3), (60_000, 60_000), (10**5, 900)])
def test_an_oversized_array_is_refused_from_its_header(tmp_path, shape):
    np.savez(tmp_path / "big.npz", **keys(dirichlet=None))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "big.npz", "a") as archive:
        archive.writestr("dirichlet.npy", header.getvalue())
    tracemalloc.start()
    with pytest.raises(fg.InputError, match="over the limit|shorter than its shape"):
        fg.load(tmp_path / "big.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("extension", ["npz", "mat"])
def test_the_unpacked_size_is_limited_not_the_packed(tmp_path, monkeypatch, extension):
    path, values = tmp_path / f"packed.{extension}", keys(dirichlet=np.zeros((1000, 1000)))
    np.savez_compressed(path, **values) if extension == "npz" else savemat(path, values, do_compression=True)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10 * path.stat().st_size)
    with pytest.raises(fg.InputError, match="unpacked"):
        fg.load(path)


def test_a_case_file_opens_as_a_coefficient():
    coefficient = fg.load_coefficient(DATA / "A2.npz")
    assert (coefficient.a.shape, coefficient.a.max(), len(coefficient.points)) == ((120, 120), 2, 76)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"a": np.ones(3)}, "one axis"), ({"source": [0.5, 0.5]}, "inside"), ({"a": [[np.nan]]}, "NaN")],
)
def test_a_bad_coefficient_file_is_refused(tmp_path, changes, words):
    np.savez(tmp_path / "a.npz", **{"a": np.ones((2, 2)), "lower": [0, 0], "upper": [1, 1]} | changes)
    with pytest.raises(fg.InputError, match=f"a.npz: .*{words}"):
        fg.load_coefficient(tmp_path / "a.npz")
