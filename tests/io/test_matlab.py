"""The forms in which MATLAB users save a record."""

import struct
import zlib
from dataclasses import asdict

import h5py
import numpy as np
import pytest
from records import assert_same, survey
from scipy import sparse
from scipy.io import savemat

import fem_gelfand as fg
from fem_gelfand.base import limits


def variables(data, **changes):
    return {key: value for key, value in (asdict(data) | changes).items() if value is not None}


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        cells[0, i] = item
    return cells


def store(group, name, value):
    """One variable as MATLAB lays it out in version 7.3."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            store(node, key, item)
    elif sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    elif np.asarray(value).dtype == object:
        shelf = group.file.require_group("#refs#")
        places = [[store(shelf, f"{name}{i}", item).ref] for i, item in enumerate(value.flat)]
        node, kind = group.create_dataset(name, data=places, dtype=h5py.ref_dtype), "cell"
    elif np.size(value) == 0:
        node, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip"), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_7_3(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            store(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[savemat, save_7_3])
def saved(request, tmp_path):
    def through_file(values):
        request.param(tmp_path / "m.mat", values)
        return fg.load(tmp_path / "m.mat")

    return through_file


@pytest.mark.filterwarnings("error")
def test_variables_a_struct_and_empty_values_are_read(saved):
    values = variables(survey(), noise_floor=np.empty((0, 0)))
    assert_same(saved(values), survey())
    assert_same(saved({"record": values}), survey())


def test_sparse_arrays_and_cells_are_read(saved):
    data = survey()
    changes = {"kind": cell("heat"), "background": cell(-0.5), "response": sparse.csc_array(data.response)}
    changes |= {"source": cell(*data.source), "dirichlet": cell(*map(sparse.csc_array, data.dirichlet))}
    assert_same(saved(variables(data, **changes)), data)


def test_a_survey_of_one_sensor_may_lack_its_last_axis(saved):
    data = survey(points=[[2, 2]], dirichlet=survey().dirichlet[..., 2:], reference=None)
    assert_same(saved(variables(data, dirichlet=data.dirichlet[..., 0])), data)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"noise": {"level": 0.01}}, "`noise` is a struct or an object"),
        ({"dirichlet": cell(np.ones((4, 3)), np.ones((3, 3)))}, "`dirichlet` is not one row of cells"),
        ({"dirichlet": sparse.csc_array((10**6, 10**3))}, "`dirichlet` has 1,000,000,000 values"),
    ],
)
def test_what_is_no_array_or_too_large_is_refused(saved, changes, words):
    with pytest.raises(fg.InputError, match=words):
        saved(variables(survey(), **changes))


def test_version_7_3_is_refused_if_cut_short_or_too_large_unpacked(tmp_path, monkeypatch):
    path = tmp_path / "m.mat"
    save_7_3(path, variables(survey(), dirichlet=np.zeros((1000, 1000))))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10 * path.stat().st_size)
    with pytest.raises(fg.InputError, match="unpacked"):
        fg.load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(fg.InputError, match="m.mat: .*cut short"):
        fg.load(path)


def test_version_7_3_is_never_read_from_another_file(tmp_path):
    save_7_3(tmp_path / "other.mat", variables(survey()))
    save_7_3(tmp_path / "m.mat", variables(survey(), times=None))
    with h5py.File(tmp_path / "m.mat", "a") as file:
        file["times"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "times")
    with pytest.raises(fg.InputError, match="no `times`"):
        fg.load(tmp_path / "m.mat")


def test_a_coefficient_keeps_its_one_source_and_its_last_axis(tmp_path):
    values = {"a": np.ones((3, 2)), "lower": [1, 1, 1], "upper": [2, 2, 2], "source": [0, 0, 0]}
    savemat(tmp_path / "a.mat", values)
    coefficient = fg.load_coefficient(tmp_path / "a.mat")
    assert (coefficient.a.shape, coefficient.source.shape) == ((3, 2, 1), (3,))


@pytest.mark.parametrize("mode", ["r", "a"])
def test_version_7_3_is_read_while_h5py_has_it_open(tmp_path, mode):
    save_7_3(tmp_path / "m.mat", variables(survey()))
    with h5py.File(tmp_path / "m.mat", mode):
        assert_same(fg.load(tmp_path / "m.mat"), survey())


def as_octave_writes(name, text):
    """['ab'; 'cd'], whose size is overstated by 4; or a sparse logical, under the class of a full one."""
    head = struct.pack("<8I", 6, 8, 4 if text else 0x209, 0, 5, 8, 2, 2) + struct.pack("<2I", 1, len(name))
    body = head + name + bytes(-len(name) % 8)
    body += struct.pack("<2H4s", 16, 4, b"acbd") if text else 3 * struct.pack("<2Hi", 5, 4, 1)
    return struct.pack("<2I", 14, len(body) + 4 * text) + body


def compressed(variable):
    return struct.pack("<2I", 15, len(packed := zlib.compress(variable))) + packed


@pytest.mark.filterwarnings("ignore:.*names")
@pytest.mark.parametrize("packing", [bytes, compressed])
@pytest.mark.parametrize("text", [True, False])
def test_only_the_variables_and_fields_that_are_loaded_are_judged(tmp_path, packing, text):
    data, path = survey(noise=None), tmp_path / "m.mat"
    savemat(path, variables(data))
    sound, other = path.read_bytes(), packing(as_octave_writes(b"names", text))
    for content in sound + other, sound[:128] + other + sound[128:]:
        path.write_bytes(content)
        assert_same(fg.load(path), data)

    savemat(path, {"record": variables(data) | {"names": 1.0}})
    field = as_octave_writes(b"", text)
    body = path.read_bytes()[136:-64] + field  # In place of the last, a double.
    path.write_bytes(sound[:128] + packing(struct.pack("<2I", 14, len(body) + 4 * text) + body))
    assert_same(fg.load(path), data)

    path.write_bytes(sound + packing(as_octave_writes(b"noise", text)))
    with pytest.raises(fg.InputError, match="noise" if text else "damaged"):
        fg.load(path)


def test_text_without_a_shape_is_refused_before_it_can_crash_scipy(tmp_path):
    savemat(path := tmp_path / "m.mat", variables(survey(), kind=None))
    body = struct.pack("<6I2H4s2H4s", 6, 8, 4, 0, 5, 0, 1, 4, b"kind", 16, 4, b"heat")
    path.write_bytes(path.read_bytes() + struct.pack("<2I", 14, len(body)) + body)
    with pytest.raises(fg.InputError, match="lacks its flags or its shape"):
        fg.load(path)
