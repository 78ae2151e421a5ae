"""Commands as batch jobs, and the handlers of a program that calls the library."""

import os
import signal
import subprocess
import sys

import pytest

import fem_gelfand as fg
from benchmarks.reference import measure
from fem_gelfand.cli import main

COMMAND = [sys.executable, "-m", "fem_gelfand"]
PROGRAM = """
import signal, threading, fem_gelfand as fg
signal.signal(signal.SIGTERM, lambda *_: print("mine"))
signal.signal(signal.SIGHUP, signal.SIG_IGN)
def work():
    data = fg.simulate(fg.letter("A"), times=[0.1], quiet=True)
    from fem_gelfand.fem.gmsh_session import gmsh_session
    with gmsh_session():
        print(data.kind)
{}
for number in (signal.SIGHUP, signal.SIGPIPE, signal.SIGTERM):
    signal.raise_signal(number)
"""


@pytest.mark.parametrize(
    "call",
    [
        "import mpi4py.MPI, dolfinx; work()",
        "thread = threading.Thread(target=work); thread.start(); thread.join()",
    ],
)
def test_a_program_keeps_its_handlers_through_petsc_and_gmsh(call):
    done = subprocess.run([sys.executable, "-c", PROGRAM.format(call)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "heat\nmine\n"), done.stderr


def test_under_nohup_a_hangup_is_ignored_and_sigterm_leaves_a_run_that_resumes(tmp_path):
    measure("A2", samples=100).save(tmp_path / "data.npz")
    arguments = ["invert", str(tmp_path / "data.npz"), "-o", str(tmp_path / "out")]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(["nohup", *COMMAND, *arguments], text=True, **pipes) as run:
        for stage, number in (("stage 1", signal.SIGHUP), ("stage 2", signal.SIGTERM)):
            assert any(stage in line for line in run.stderr)
            run.send_signal(number)
        assert "stopped. Add --resume" in run.stderr.read()
    assert run.returncode == 143
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["checkpoint.npz"]
    assert main([*arguments, "--resume", "--quiet"]) == 0


def test_a_closed_pipe_does_not_lose_a_simulation(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["simulate", "--phantom", "A", "--samples", "2", "--time-step", "0.05", "-o", "data.npz"]
    done = subprocess.run([*COMMAND, *arguments], cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0 and len(fg.load(tmp_path / "data.npz").times) == 2
