"""The commands: what they pass on, what they print and how they end, on one rank and on two."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from ranks import ROOT, on_ranks
from records import assert_same, small, survey

import fem_gelfand as fg
from benchmarks.reference import measure
from fem_gelfand.cli import main, petsc
from fem_gelfand.cli.parser import COMMANDS


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds data.npz. Returns the status, the output and the messages."""
    monkeypatch.chdir(tmp_path)
    small().save("data.npz")
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.fixture
def solver(monkeypatch):
    """Stands in for `invert`: keeps its options, and returns `solver.result`."""

    def invert(data, **options):
        invert.options = options
        return invert.result

    axes = (np.arange(3.0), np.arange(2.0))
    summary = {"fit": {"modes": 1.25, "samples": 1.0, "determined_modes": 17}}
    invert.result = fg.Result(
        axes, np.ones((3, 2)), np.ones((3, 2)), summary=summary, warnings=("Take care.",)
    )
    monkeypatch.setitem(vars(fg), "invert", invert)
    monkeypatch.setattr("fem_gelfand.plots.result.draw_result", lambda _, path, *rest: path.touch())
    return invert


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required: COMMAND"),
        ("invert data.npz", "required: -o"),
        ("invert none.npz -o out", "none.npz: There is no such file"),
        ("invert . -o out", "a folder"),
        ("invert data.npz -o data.npz", "data.npz: A file stands in the way"),
        ("invert data.npz -o out --mni 0", "the nearest is --min"),
        ("invert data.npz -o out --min 2 --max 1", "--min 2 is not below --max 1"),
        ("invert data.npz -o out --min nan", "--min nan is not below"),
        ("invert data.npz -o out --seed -1", "not a whole number"),
        ("invert data.npz -o out --time-steps 5", "--time-steps applies to --scheme printed only"),
        ("invert data.npz -o out --scheme printed --time-levels 5", "does not apply to --scheme printed"),
        ("invert data.npz -o out --scheme printed --resume", "--resume does not apply"),
        ("invert data.npz -o out --nodes 2", "`nodes` is 2"),
        ("invert data.npz -o out --no-refine --cells 9", "--cells is for stage 2"),
        ("simulate -o new.npz", "--phantom --coefficient is required"),
        ("simulate --phantom A -o new.xlsx", "new.xlsx: The extension"),
        ("simulate --phantom A -o new.npz --source 1.5 1.5", "inside or on the prism"),
        ("simulate --phantom A -o new.npz --pulse-width 1", "--kind wave only"),
        ("simulate --phantom A -o new.npz --samples 0", "--samples is 0"),
        ("simulate --phantom A -o new.npz --samples 99999999999", "over the limit"),
        ("simulate --phantom A -o new.npz --dim 3 --sensors 5000", "over the limit"),
        ("simulate --coefficient data.npz -o new.npz", "data.npz: It has no `a`"),
        ("simulate --coefficient data.npz -o new.npz --value 3", "--phantom only"),
        ("convert data.npz data.npz/new.csv", "A file stands in the way"),
        ("inspect data.npz --source 2", "--source is 2. Give a number from 1 to 1"),
        ("inspect data.npz -o traces.npz", "End it with .png"),
    ],
)
def test_bad_input_gets_status_2_and_one_line_before_any_work(run, solver, line, words):
    status, output, messages = run(line)
    assert (status, output, messages.count("\n")) == (2, "", 1)
    assert words in messages
    assert os.listdir() == ["data.npz"] and not hasattr(solver, "options")


def test_flags_reach_the_stage_that_they_belong_to(run, solver):
    run("invert data.npz -o out --min -1e-3 --max inf --alpha 2e-7 --no-continuation --cells 9")
    assert solver.options["bounds"] == (-1e-3, None)
    assert solver.options["convexification"] == fg.Convexification(alpha=2e-7, continuation=False)
    assert solver.options["refinement"] == fg.Refinement(cells=9)
    run("invert data.npz -o out --scheme printed --alpha 2e-7 --time-steps 5")
    assert solver.options["printed"] == fg.Printed(alpha=2e-7, time_steps=5)


def test_invert_prints_the_fit_and_when_quiet_only_the_warnings(run, solver):
    status, output, messages = run("invert data.npz -o out")
    assert status == 0 and "datum 1.25" in output and "17 modes" in output
    assert (
        run("invert data.npz -o out -q") == (0, "", messages) == (0, "", "fem-gelfand: warning: Take care.\n")
    )


def test_a_solve_that_does_not_converge_is_saved_and_gets_status_1(run, solver):
    solver.result = replace(solver.result, converged=False)
    status, _, messages = run("invert data.npz -o out")
    assert status == 1 and "did not converge" in messages and os.path.exists("out/result.npz")


def test_petsc_options_are_told_from_ours():
    line = "invert a_b -tao_monitor -omy_out -tao_x -1e-3 --min -2 -options_left"
    ours, theirs = petsc.split(line.split())
    assert (" ".join(ours), " ".join(theirs)) == (
        "invert a_b -omy_out --min -2",
        "-tao_monitor -tao_x -1e-3 -options_left",
    )


def test_convert_goes_there_and_back(run):
    assert [run(f"convert {files}")[0] for files in ("data.npz a.csv", "a.csv b.mat", "b.mat c.npz")] == [
        0,
        0,
        0,
    ]
    assert_same(fg.load("c.npz"), small())


def test_simulate_records_the_experiment_that_was_asked_for(run):
    line = "--lower 0 0 --upper 4 1 --source 2 3 --sensors 5 --samples 6 --final-time 3 --value 0"
    assert run(f"simulate --phantom I {line} -o new.csv -q") == (0, "", "")
    data = fg.load("new.csv")
    assert (data.times.tolist(), data.points.shape) == ([0.5, 1, 1.5, 2, 2.5, 3], (20, 2))
    t, squares = data.times[:, None], ((data.points - [2, 3]) ** 2).sum(1)
    np.testing.assert_allclose(data.dirichlet, np.exp(-squares / (4 * t)) / (4 * np.pi * t), rtol=1e-6)


def test_inspect_reports_noise_faults_and_scale_and_draws_the_traces(run):
    data = measure("A2", 0.02)
    values = np.where(np.arange(76) == 4, 0, 7 * data.dirichlet)
    replace(data, dirichlet=values, noise=None).save("lab.npz")
    status, output, _ = run("inspect lab.npz")
    facts = {line[:16].strip(): line[16:].replace(";", "").split() for line in output.splitlines()}
    assert float(facts["noise"][1]) == pytest.approx(0.02, rel=0.1)
    assert float(facts["data / empty"][0]) == pytest.approx(7, rel=0.01) and "--fit-amplitude" in output
    assert "dirichlet 5 at (1, 1.21053): all zero" in output
    assert status == 0 and os.path.getsize("lab-traces.png") > 20_000


@pytest.mark.parametrize("changes", [{"times": [-2, -1, 0, 1e-9]}, {"dirichlet": np.zeros((4, 3))}])
def test_inspect_describes_a_record_that_cannot_be_inverted(run, changes):
    small(**changes).save("odd.npz")
    status, output, messages = run("inspect odd.npz")
    assert (status, messages) == (0, "") and "never show together" in output


def facts_of(output):
    return {line[:16].strip(): line[16:] for line in output.splitlines()}


def test_inspect_tells_a_missing_pair_from_a_dead_one_and_names_undeclared_counts(run):
    data = measure("A10_circle", 0.0, samples=100)
    counts = np.random.default_rng(0).poisson(1e4 / data.dirichlet.max() * data.dirichlet[:2]).astype(float)
    counts[0, :, 3], counts[1, :, 4] = np.nan, 0
    replace(data, source=data.source[:2], dirichlet=counts, noise=None).save("lab.npz")
    status, output, _ = run("inspect lab.npz --source 2 --no-picture")
    assert status == 0 and "63 of 64 pairs measured" in facts_of(output)["dirichlet"]
    assert facts_of(output)["suspect curves"].startswith("1, ") and "of source 2: all zero" in output
    assert "set `noise_model` to 'counts'" in output


@pytest.mark.parametrize("changes", [{}, {"reference": None}])
def test_inspect_describes_and_draws_a_counter_in_a_body(run, changes):
    survey(leakage=3, **changes).save("lab.csv")
    status, output, messages = run("inspect lab.csv")
    facts = facts_of(output)
    assert (status, messages) == (0, "") and os.path.getsize("lab-traces.png") > 20_000
    assert facts["kind"] == "heat, 2-D, in a body" and "leakage 3" in facts["medium"]
    assert facts["gates"] == "of width 0.1 to 0.5" and facts["response"].endswith("peak at 0.05")
    assert facts["noise"] == "Poisson; a typical curve has 22 counts" and "data / empty" not in facts


def test_files_are_converted_without_the_solver_or_mpi(run):
    code = "import sys; sys.modules.update(dolfinx=None, mpi4py=None); import fem_gelfand.__main__"
    done = subprocess.run([sys.executable, "-c", code, "convert", "data.npz", "new.csv"], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert_same(fg.load("new.csv"), small())


def test_help_prints_in_an_ascii_locale():
    command, ascii_only = (
        [sys.executable, "-m", "fem_gelfand", "invert", "--help"],
        {"PYTHONIOENCODING": "ascii"},
    )
    done = subprocess.run(command, env=os.environ | ascii_only, capture_output=True, text=True)
    assert done.returncode == 0 and "--carleman-exponent" in done.stdout


def test_the_reference_names_every_flag(run):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    flags = {
        flag for name in COMMANDS for flag in re.findall(r"--[a-z-]*[a-z]\b(?!-)", run(f"{name} --help")[1])
    }
    assert len(flags) > 30 and {flag for flag in flags if flag not in reference} == set()


def test_a_closed_pipe_does_not_end_an_inversion(tmp_path):
    measure("A2", samples=100).save(tmp_path / "data.npz")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fem_gelfand", "invert", "data.npz", "-o", "out", "--no-refine"]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and (tmp_path / "out" / "result.npz").exists()


def test_two_ranks_convert_once(run):
    done = on_ranks(2, "-m", "fem_gelfand", "convert", "data.npz", "new.csv", timeout=120)
    assert (done.returncode, done.stdout) == (0, "Wrote new.csv: 4 times at 3 sensors.\n")


def test_two_ranks_refuse_with_one_message(run, tmp_path):
    (tmp_path / "cut.npz").write_bytes((tmp_path / "data.npz").read_bytes()[:900])
    done = on_ranks(2, "-m", "fem_gelfand", "invert", "cut.npz", "-o", "out", timeout=120)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "cut.npz: The archive is cut short" in done.stderr


def test_a_failure_on_one_rank_does_not_hang_the_other():
    code = (
        "from mpi4py import MPI; from fem_gelfand.cli import session; session.PATIENCE = 0.1;"
        "raise SystemExit(session.run(lambda s: MPI.COMM_WORLD.bcast(None, root=1) if s.root else 1 / 0))"
    )
    done = on_ranks(2, "-c", code, timeout=120)
    assert done.returncode != 0 and done.stderr.count("ZeroDivisionError") == 1


def test_ctrl_c_while_writing_leaves_the_earlier_file_and_no_draft(tmp_path):
    (tmp_path / "old.txt").write_text("old")
    code = (
        "import signal; from fem_gelfand.cli import session; from fem_gelfand.io import atomic;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"  # A job in the background ignores it.
        "write = lambda draft: (draft.write_text('new'), signal.raise_signal(signal.SIGINT));"
        f"session.run(lambda _: atomic.write({str(tmp_path / 'old.txt')!r}, write))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "fem-gelfand: stopped.\n")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
