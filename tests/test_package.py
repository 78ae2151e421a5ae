"""The public names, what is packaged, and life without DOLFINx."""

import re
import subprocess
import sys
import tomllib

import pytest
from ranks import ROOT

import fem_gelfand as fg


def python(code, *hidden):
    prelude = f"import sys; sys.modules.update(dict.fromkeys({hidden})); import fem_gelfand as fg\n"
    return subprocess.run([sys.executable, "-c", prelude + code], capture_output=True, text=True)


def test_every_public_name_loads():
    assert [getattr(fg, name).__name__ for name in fg.__all__] == fg.__all__
    assert not hasattr(fg, "nothing")


def test_a_wheel_is_given_every_package_and_the_meshes():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(file.parent.relative_to(ROOT).parts) for file in ROOT.glob("fem_gelfand/**/*.py")}
    assert set(listed) == found | {"fem_gelfand.fem.meshes"}


def test_a_checkout_needs_no_link_and_no_carriage_return():
    folders = (".ci", "fem_gelfand", "meshes", "scripts")
    assert not [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_symlink()]
    assert "* text=auto eol=lf" in (ROOT / ".gitattributes").read_text().splitlines()


def test_every_script_starts_mpi_before_dolfinx_as_the_wheel_needs():
    scripts = [*ROOT.glob("demos/*.py"), *ROOT.glob("benchmarks/**/*.py"), *ROOT.glob("docs/*.md")]
    pattern = r"^ *(?:from|import) (mpi4py|dolfinx|petsc4py)"
    first = {x.name: y[1] for x in scripts if (y := re.search(pattern, x.read_text("utf-8"), re.M))}
    assert first == dict.fromkeys(first, "mpi4py") and "cauchy_problem.py" in first


def test_importing_the_package_loads_no_library():
    assert python("print({'numpy', 'mpi4py', 'matplotlib'} & set(sys.modules))").stdout == "set()\n"


def test_phantoms_and_files_need_no_solver():
    code = "fg.load, fg.load_coefficient, fg.Result, fg.Convexification; print(fg.letter('A').a.max())"
    assert python(code, "dolfinx", "mpi4py", "petsc4py").stdout == "2.0\n"


@pytest.mark.parametrize(
    ("code", "hidden", "remedy"),
    [
        ("fg.simulate", ("dolfinx", "mpi4py"), "pip install dolfinx-solver-real"),
        ("fg.invert", ("dolfinx",), "pip install dolfinx-solver-real"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.5.2'; fg.invert", (), "has 0.5.2"),
        (
            "import mpi4py.MPI, dolfinx, numpy; dolfinx.default_scalar_type = numpy.complex128; fg.invert",
            (),
            "built for complex128",
        ),
        ("fg.simulate(fg.letter('A'), setup='paper')", ("gmsh",), "libglu1-mesa"),
    ],
)
def test_a_missing_dependency_is_named_with_its_remedy(code, hidden, remedy):
    last_line = python(code, *hidden).stderr.splitlines()[-1]
    assert "MissingDependencyError" in last_line
    assert remedy in last_line
