#!/usr/bin/env bash
# Creates .venv, with fem-gelfand, python and mpirun in .venv/bin. PYTHON chooses the interpreter.
# With --dependencies-only it needs no source but pyproject.toml and constraints.txt.
set -euo pipefail
cd "$(dirname "$0")/.."

stamp="$PWD $(cat pyproject.toml constraints.txt scripts/setup.sh | cksum)"

is_done() {
    [ -x .venv/bin/python ] && [ "$(cat ".venv/$1.stamp" 2>/dev/null)" = "$stamp" ]
}

fail() {
    echo "make setup: $*" >&2
    exit 1
}

runs() {
    "$1" -c "$2" >/dev/null 2>&1 </dev/null
}

# The first of the other arguments that runs the code $1, and is not the .venv that is about to be made.
first_python() {
    local code=$1 python
    shift
    [ -z "${PYTHON:-}" ] || set -- "$PYTHON"
    for python in "$@"; do
        if runs "$python" "import os, sys; assert os.path.realpath(sys.prefix) != os.path.realpath('.venv'); $code"; then
            echo "$python"
            return
        fi
    done
    return 1
}

# Lists the package's dependencies, and those of the extras "$@".
requirements() {
    .venv/bin/python - "$@" >.venv/requirements.txt <<'PYTHON'
import sys, tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = (project["optional-dependencies"][name] for name in sys.argv[1:])
print(*sum(extras, project["dependencies"]), sep="\n")
PYTHON
}

with_existing_dolfinx() {
    echo "Using the DOLFINx of $1."
    "$1" -m venv --clear .venv || fail "$1 cannot make a venv. On Debian or Ubuntu, install python3-venv."
    # Unlike --system-site-packages, this also reaches a DOLFINx that is in a venv or on PYTHONPATH.
    "$1" - >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/dolfinx.pth" <<'PYTHON'
import glob, os, sys
print(os.getcwd())  # Ahead of any fem-gelfand that is installed there.
print("import site;", *(f"site.addsitedir({path!r});" for path in sys.path if path))
# The mpi4py wheel looks for its MPI library under the prefix of the running Python.
for library in glob.glob(f"{sys.prefix}/lib/libmpi.so.*")[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
PYTHON
    local launcher
    launcher=$(PATH="$("$1" -c 'import sys; print(sys.prefix)')/bin:$PATH" command -v mpirun) ||
        fail "there is no mpirun. Put that of DOLFINx's MPI library on PATH."
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >.venv/bin/mpirun
    chmod +x .venv/bin/mpirun
    # No pins here: they would shadow the NumPy, UFL and mpi4py that this DOLFINx was built with.
    requirements dev
    .venv/bin/python -m pip install --quiet --requirement .venv/requirements.txt
}

with_solver_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel needs Linux x86-64. Activate an environment with DOLFINx 0.11, such as" \
            "conda-forge's fenics-dolfinx=0.11, or use the Dockerfile."
    local pyenv python
    pyenv=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    python=$(first_python 'import ensurepip; assert sys.version_info >= (3, 12)' \
        python3.12 "$pyenv"/versions/3.12*/bin/python3 python3 python3.{13..19} \
        "$pyenv"/versions/*/bin/python3) ||
        fail "found no Python 3.12 or later with venv. Install one (apt-get install python3.12-venv" \
            "python3.12-dev, or pyenv install 3.12), or name it: make setup PYTHON=/path/to/python."
    echo "Installing DOLFINx and fem-gelfand into .venv with $python. This takes a minute or two."
    "$python" -m venv --clear .venv
    requirements solver dev
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --requirement .venv/requirements.txt
}

# What no wheel brings: a C compiler for the forms, the libraries that gmsh links, and OpenGL for PyVista.
system_packages() {
    local needed=() wanted=()
    command -v cc >/dev/null || command -v "${CC:-gcc}" >/dev/null || needed+=(gcc libc6-dev)
    runs .venv/bin/python 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' ||
        needed+=("$(.venv/bin/python -c 'import sys; print("python%d.%d-dev" % sys.version_info[:2])')")
    runs .venv/bin/python 'import gmsh' || needed+=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1)
    [ "$(uname -s)" != Linux ] || runs .venv/bin/python 'import ctypes; ctypes.CDLL("libEGL.so.1")' ||
        wanted+=(libegl1 libgl1-mesa-dri)
    local all="${needed[*]:-} ${wanted[*]:-}"
    [ "$all" != " " ] || return 0
    if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
        echo "Installing system packages: $all"
        apt-get update -qq
        # shellcheck disable=SC2086
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $all
    elif [ -n "${needed[*]:-}" ]; then
        fail "system packages are missing. On Debian or Ubuntu: sudo apt-get install $all"
    else
        echo "3-D pictures will lack isosurfaces. On Debian or Ubuntu: sudo apt-get install $all"
    fi
}

if ! is_done dependencies; then
    has_dolfinx='import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11.")'
    if python=$(first_python "$has_dolfinx" python3 python); then
        with_existing_dolfinx "$python"
    else
        with_solver_wheel
    fi
    system_packages
    echo "$stamp" >.venv/dependencies.stamp
fi

if [ "${1:-}" != --dependencies-only ] && ! is_done package; then
    .venv/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
    # As an ordinary install would. Where Python may not write bytecode, each command would compile it again.
    .venv/bin/python -m compileall -q fem_gelfand
    .venv/bin/python -c 'import fem_gelfand.runtime.installation as i; i.require_solver(); i.require_gmsh()'
    echo "$stamp" >.venv/package.stamp
    echo "Ready. To put fem-gelfand, python and mpirun on PATH: . .venv/bin/activate"
fi
