"""Results and checkpoints: complete files, and nothing half-written after a failure."""

import errno
import json
import os
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from records import small

import fem_gelfand as fg
from fem_gelfand.cli import main
from fem_gelfand.io import atomic
from fem_gelfand.io.folder import FILES as ALL_FILES
from fem_gelfand.io.folder import claimed
from fem_gelfand.runtime.checkpoint import Checkpoint

FILES = [name for name in ALL_FILES if name not in ("survey.vtk", "body.vtk")]


def result(value=1.0, shape=(4, 3)):
    axes = tuple(10 * i + 0.5 * (np.arange(n) + 0.5) for i, n in enumerate(shape))
    a = value * np.arange(np.prod(shape), dtype=float).reshape(shape)
    summary = {"value": np.float64(value), "history": np.array([1.0, np.nan])}
    return fg.Result(axes, a, a / 2, a + 1, (1.0, 0.1), summary, warnings=("Mind σ.",))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def quick_picture(monkeypatch):
    monkeypatch.setattr(
        "fem_gelfand.plots.result.draw_result", lambda r, path, *_: path.write_bytes(r.a.tobytes())
    )


def test_a_result_folder_holds_the_stated_files(tmp_path):
    result().save(tmp_path / "new" / "out")
    files = contents(tmp_path / "new" / "out")
    assert sorted(files) == sorted(FILES) and files["result.png"].startswith(b"\x89PNG")
    with np.load(tmp_path / "new" / "out" / "result.npz") as file:
        assert set(file) == {"format_version", "x1", "x2", "a", "a_convex", "resolution", "gradient_norms"}
        assert file["a"].tolist() == result().a.tolist() and file["x2"].tolist() == [10.25, 10.75, 11.25]
    summary = json.loads(files["summary.json"])
    assert (summary["history"], summary["converged"], summary["warnings"]) == ([1, None], True, ["Mind σ."])
    assert summary["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 2)])
def test_vtk_finds_each_value_at_its_place(tmp_path, quick_picture, shape):
    import pyvista

    saved = result(shape=shape)
    saved.save(tmp_path)
    grid = pyvista.read(tmp_path / "result.vtk")
    centres = grid.cell_centers().points
    cells = tuple(np.abs(centres[:, i, None] - x).argmin(1) for i, x in enumerate(saved.axes))
    np.testing.assert_allclose(centres[:, 1], saved.axes[1][cells[1]])
    for name in ("a", "a_convex", "resolution"):
        assert grid.cell_data[name].tolist() == getattr(saved, name)[cells].tolist()


@pytest.mark.parametrize("good_files", range(4))
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failure_at_any_file_leaves_the_earlier_result(
    tmp_path, monkeypatch, quick_picture, good_files, failure
):
    result(1).save(tmp_path)
    before, calls = contents(tmp_path), iter(range(9))

    def flush(_):
        if next(calls) == good_files:
            raise failure

    monkeypatch.setattr(os, "fsync", flush)
    with pytest.raises((fg.InputError, KeyboardInterrupt), match="No space left|^$"):
        result(2).save(tmp_path)
    assert contents(tmp_path) == before


def test_old_and_new_files_never_stand_together(tmp_path, monkeypatch, quick_picture):
    result(1).save(tmp_path)
    old, seen, rename = contents(tmp_path), [], os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (rename(*paths), seen.append(contents(tmp_path))))
    result(2).save(tmp_path)
    assert len(seen) == len(FILES)
    for moment in seen:
        assert "result.npz" in moment and not any(moment.get(name) == old[name] for name in FILES)


def test_a_failed_drawing_keeps_the_numbers_and_no_stale_picture(tmp_path, monkeypatch, quick_picture):
    result(1).save(tmp_path)
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="Could not be drawn"):
        result(2).save(tmp_path)
    assert sorted(contents(tmp_path)) == ["result.npz", "result.vtk", "summary.json"]
    assert json.loads((tmp_path / "summary.json").read_text())["value"] == 2


def test_a_vector_twin_goes_with_its_result_but_the_users_own_file_stays(tmp_path):
    (tmp_path / "result.svg").write_text("mine")
    result().save(tmp_path, vector="pdf")
    assert contents(tmp_path)["result.pdf"].startswith(b"%PDF")
    fg.load_result(tmp_path).save(tmp_path)
    assert sorted(contents(tmp_path)) == sorted([*FILES, "result.svg"])
    with pytest.raises(fg.InputError, match="`vector` is 'jpg'"):
        result().save(tmp_path, vector="jpg")


def test_the_next_run_clears_whatever_a_kill_during_the_drawing_leaves(tmp_path, monkeypatch):
    left = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: (left.append(path), path.touch())
    )
    result().save(tmp_path, vector="svg")
    before = contents(tmp_path)
    for draft in left:
        draft.touch()
    with claimed(tmp_path):
        assert len(left) == 2 and contents(tmp_path) == before


def test_a_second_run_in_one_folder_is_refused_and_leaves_the_first_alone(tmp_path, capsys):
    small().save(data := tmp_path / "data.npz")

    def second(draft):
        draft.write_text("first")
        assert main(["invert", str(data), "-o", str(tmp_path)]) == 2

    with claimed(tmp_path):
        atomic.write(tmp_path / "result.npz", second)
    assert "Another run is using this folder" in capsys.readouterr().err
    with claimed(tmp_path), pytest.raises(fg.InputError, match="another run in the same folder"):
        atomic.write(path := tmp_path / "a.npz", lambda draft: (draft.touch(), atomic.remove_drafts(path)))


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link.txt").symlink_to(tmp_path / "file.txt")
    atomic.write(tmp_path / "link.txt", lambda draft: draft.write_text("new"))
    assert (tmp_path / "link.txt").is_symlink() and (tmp_path / "file.txt").read_text() == "new"


SETTINGS = {"bounds": (0.0, None), "stage": {"nodes": 20}}


def checkpoint(folder, data=None, resume=True, **changes):
    return Checkpoint(folder / "checkpoint.npz", data or small(), SETTINGS | changes, resume, MPI.COMM_SELF)


@pytest.fixture
def begun(tmp_path):
    first = checkpoint(tmp_path, resume=False)
    first.update(z=np.eye(2), step=1)
    first.update(step=2)
    return tmp_path


def test_a_checkpoint_returns_its_latest_arrays_for_the_same_data_in_any_format(begun):
    small().save(begun / "data.csv")
    state = checkpoint(begun, fg.load(begun / "data.csv")).state
    assert {name: x.tolist() for name, x in state.items()} == {"z": [[1, 0], [0, 1]], "step": 2}
    assert checkpoint(begun, added_by_a_later_release=3).state.keys() == state.keys()
    assert checkpoint(begun, resume=False).state == {}


def test_a_checkpoint_from_other_data_or_settings_is_refused(begun):
    with pytest.raises(fg.InputError, match="checkpoint.npz: .*other data"):
        checkpoint(begun, replace(small(), dirichlet=small().dirichlet * (1 + 1e-15)))
    with pytest.raises(fg.InputError, match="stage.nodes was 20 and is 12"):
        checkpoint(begun, stage={"nodes": 12})


def test_a_checkpoint_from_another_body_says_so_in_words(tmp_path):
    checkpoint(tmp_path, resume=False, body="0123abcd").update()
    with pytest.raises(fg.InputError, match="from another body") as refusal:
        checkpoint(tmp_path, body="4567abcd")
    assert "abcd" not in str(refusal.value)


def test_a_damaged_checkpoint_is_refused_and_a_missing_one_starts_afresh(begun):
    path = begun / "checkpoint.npz"
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(fg.InputError, match="damaged.*without --resume"):
        checkpoint(begun)
    path.unlink()
    with pytest.warns(UserWarning, match="starts afresh"):
        assert checkpoint(begun).state == {}
