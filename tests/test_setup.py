"""Which DOLFINx scripts/setup.sh takes. Its installers are stand-ins, so nothing is downloaded."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from ranks import ROOT

PROJECT = "[project]\ndependencies = []\n[project.optional-dependencies]\nsolver = []\ndev = []\n"


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def setup(tmp_path):
    """Runs the script with .venv/bin first on PATH, as in the image, then stand-ins, then this Python."""
    (tmp_path / "scripts").mkdir()
    shutil.copy(ROOT / "scripts" / "setup.sh", tmp_path / "scripts")
    for name, text in ("pyproject.toml", PROJECT), ("constraints.txt", ""), ("environment.yml", ""):
        (tmp_path / name).write_text(text)
    (tmp_path / "pip.py").touch()
    # Installing the real pip takes seconds.
    bare = f'[ "$2" != venv ] || set -- "$@" --without-pip; exec "{sys.executable}" "$@"'
    program(tmp_path / "bin" / "python3", bare)
    program(tmp_path / "bin" / "apt-get", "")
    program(tmp_path / "bin" / "micromamba", "echo conda was asked; exit 1")
    folders = tmp_path / ".venv" / "bin", tmp_path / "bin", Path(sys.executable).parent, os.environ["PATH"]
    fixed = {"PATH": os.pathsep.join(map(str, folders)), "SOLVER": "", "PYTHON": "", "VENV": ""}

    def run(**variables):
        command = ["bash", tmp_path / "scripts" / "setup.sh", "--dependencies-only"]
        environment = os.environ | fixed | variables
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


def test_the_dolfinx_on_path_is_taken_and_a_venv_that_works_is_kept(setup, tmp_path):
    first = setup()
    assert first.returncode == 0 and "conda was asked" not in first.stdout, first.stderr
    (tmp_path / ".venv" / "mine").touch()
    (tmp_path / "constraints.txt").write_text("# Changed.")
    again = setup()
    assert again.returncode == 0 and "Keeping the DOLFINx" in again.stdout, again.stderr
    assert (tmp_path / ".venv" / "mine").exists()
    assert setup().stdout == ""


def test_conda_is_asked_before_the_wheel_which_follows_if_it_fails(setup, tmp_path):
    program(tmp_path / "bin" / "uname", "echo Darwin arm64")
    for name in "mpi4py", "dolfinx":
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    run = setup(PYTHONPATH=str(tmp_path))
    assert "conda was asked" in run.stdout and "wheel needs Linux" in run.stderr and run.returncode


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"SOLVER": "conda"}, "can build environment.yml"),
        ({"SOLVER": "pip"}, "conda or wheel"),
        ({"VENV": "scripts"}, "is not a venv"),
    ],
)
def test_what_cannot_be_done_is_refused(setup, variables, cause):
    run = setup(**variables)
    assert run.returncode == 1 and cause in run.stderr


def test_the_conda_environment_has_every_dependency_at_its_floor():
    names = {"matplotlib": "matplotlib-base", "vtk": "vtk-base", "gmsh": "python-gmsh"}
    lines = (ROOT / "environment.yml").read_text().splitlines()
    for requirement in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        name, floor = re.match(r"([\w-]+)([^;]*)", requirement).groups()
        assert f"  - {names.get(name, name)}{floor}" in lines
