"""The cache of compiled forms, shared with other processes, and what stops a compilation."""

import logging
import os
import signal
import subprocess
import sys
import time

import pytest
import ufl
from dolfinx import fem, jit, mesh
from mpi4py import MPI

from fem_gelfand import InputError
from fem_gelfand.fem.forms import compiled

COMPILE = """
from fem_gelfand.fem.forms import compiled; import dolfinx, ufl; from mpi4py import MPI
compiled(3 * ufl.dx(dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)))
"""


def three():
    return fem.assemble_scalar(compiled(3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2))))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "fenics", ""))
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "timeout", (1, ""))
    return tmp_path / "fenics"


@pytest.fixture
def other(cache, tmp_path):
    """A process that is compiling the same form, for longer than DOLFINx would wait."""
    started, slow = tmp_path / "started", tmp_path / "slow-cc"
    slow.write_text(f'#!/bin/sh\n[ -e "{started}" ] || {{ touch "{started}"; sleep 2; }}\nexec cc "$@"\n')
    slow.chmod(0o755)
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "CC": str(slow)}
    with subprocess.Popen([sys.executable, "-c", COMPILE], env=environment, start_new_session=True) as other:
        while not started.exists():
            assert other.poll() is None
            time.sleep(0.02)
        yield other


def test_a_live_compilation_is_waited_for_and_used(other, monkeypatch):
    monkeypatch.setenv("CC", "/no/compiler")
    assert three() == pytest.approx(3)
    assert other.wait() == 0


def test_a_killed_compilation_is_done_again(other):
    os.killpg(other.pid, signal.SIGKILL)
    assert three() == pytest.approx(3)


def test_a_missing_compiler_is_named_and_logging_is_left_as_it_was(cache, monkeypatch):
    monkeypatch.setenv("CC", "/no/compiler")
    handlers = logging.root.handlers.copy()
    with pytest.raises(InputError, match="The C compiler.*/no/compiler.*apt-get install gcc"):
        three()
    assert logging.root.handlers == handlers


def test_a_cache_that_cannot_be_written_is_named(cache):
    cache.write_text("A file in the way stops even root.")
    with pytest.raises(InputError, match=f"{cache}, cannot be written.*XDG_CACHE_HOME"):
        three()
