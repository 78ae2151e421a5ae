#!/usr/bin/env bash
# Creates .venv, with fem-gelfand, python and mpirun in .venv/bin. A .venv in which DOLFINx imports is kept.
# A new one takes the first DOLFINx to be had: that of python3, conda-forge's, or the solver wheel.
#
#   SOLVER=conda or SOLVER=wheel   insists on that one
#   PYTHON=/path/to/python         chooses the interpreter: its DOLFINx, or else the wheel
#   VENV=FOLDER                    in place of .venv
#
# With --dependencies-only it needs no source but pyproject.toml, constraints.txt and environment.yml.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${VENV:-.venv}
[[ $venv = /* ]] || venv=$PWD/$venv
python=$venv/bin/python
conda_prefix=$venv/conda
stamp="$PWD $(cat pyproject.toml constraints.txt environment.yml scripts/setup.sh | cksum)"
has_dolfinx='import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith("0.11.")'

fail() {
    echo "make setup: $*" >&2
    exit 1
}

runs() {
    "$1" -c "$2" >/dev/null 2>&1 </dev/null
}

# Where the venv's DOLFINx came from: wheel, conda or other.
solver() {
    if compgen -G "$venv/lib/*/site-packages/dolfinx_solver_real-*" >/dev/null; then
        echo wheel
    elif grep -qsF "$conda_prefix/" "$venv/pyvenv.cfg"; then
        echo conda
    else
        echo other
    fi
}

is_as_asked() {
    [ -x "$python" ] && { [ -z "${SOLVER:-}" ] || [ "$SOLVER" = "$(solver)" ]; }
}

is_done() {
    is_as_asked && [ "$(cat "$venv/$1.stamp" 2>/dev/null)" = "$stamp" ]
}

# The scripts of a venv that was moved or copied still point to its old place.
works() {
    is_as_asked && grep -qsF "$venv" "$venv/bin/activate" && runs "$python" "import pip; $has_dolfinx"
}

# The full path of the first of the other arguments that runs the code $1. The venv is left out of the search:
# it may be first on PATH, and is about to be emptied.
first_python() {
    local code=$1 candidate
    shift
    [ -z "${PYTHON:-}" ] || set -- "$PYTHON"
    for candidate in "$@"; do
        while read -r candidate; do
            if ! [ "$(dirname "$candidate")" -ef "$venv/bin" ] && runs "$candidate" "$code"; then
                echo "$candidate"
                return
            fi
        done < <(type -aP "$candidate")
    done
    return 1
}

venv_on_dolfinx() {
    echo "Using the DOLFINx of $1."
    local prefix launcher
    prefix=$("$1" -c 'import sys; print(sys.prefix)')
    [ "$1" = "$conda_prefix/bin/python" ] || rm -rf "$venv"
    "$1" -m venv "$venv" || fail "$1 cannot make a venv. On Debian or Ubuntu, install python3-venv."
    launcher=$(PATH="$prefix/bin:$PATH" type -P mpirun) ||
        fail "there is no mpirun. Put that of DOLFINx's MPI library on PATH."
    printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >"$venv/bin/mpirun"
    chmod +x "$venv/bin/mpirun"
    # Unlike --system-site-packages, this also reaches a DOLFINx that is in a venv or on PYTHONPATH.
    "$1" - >"$("$python" -c 'import site; print(site.getsitepackages()[0])')/dolfinx.pth" <<'PYTHON'
import glob, os, sys
print(os.getcwd())  # Ahead of any fem-gelfand that is installed there.
print("import site;", *(f"site.addsitedir({path!r});" for path in sys.path if path))
# The mpi4py wheel looks for its MPI library under the prefix of the running Python.
for library in glob.glob(f"{sys.prefix}/lib/libmpi.so.*")[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
# A conda environment brings a C compiler, which serves where the system has none.
if os.path.isdir(f"{sys.prefix}/conda-meta"):
    print(f"import os; os.environ['PATH'] = os.getenv('PATH', os.defpath) + {f':{sys.prefix}/bin'!r}")
PYTHON
}

# Builds environment.yml inside the venv's folder. Fails if there is no conda, or if it fails.
conda_environment() {
    local conda
    conda=$(type -P micromamba || type -P mamba || type -P conda) || return 1
    echo "Installing conda-forge's DOLFINx into $conda_prefix with $conda. This takes a few minutes."
    rm -rf "$venv"
    # Older releases of conda and mamba have no --yes here.
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$conda" env create --quiet --prefix "$conda_prefix" --file environment.yml </dev/null &&
        runs "$conda_prefix/bin/python" "$has_dolfinx" && return
    echo "make setup: $conda gave no DOLFINx that imports." >&2
    return 1
}

venv_for_wheel() {
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel needs Linux x86-64. Put conda, mamba or micromamba on PATH, or use the Dockerfile."
    local pyenv base
    pyenv=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    base=$(first_python 'import ensurepip, sys; assert sys.version_info >= (3, 12)' \
        python3.12 "$pyenv"/versions/3.12*/bin/python3 python3 python3.{13..19} \
        "$pyenv"/versions/*/bin/python3) ||
        fail "found no Python 3.12 or later with venv. Install one (apt-get install python3.12-venv" \
            "python3.12-dev, or pyenv install 3.12), or name it: make setup PYTHON=/path/to/python."
    echo "Installing the DOLFINx wheel into $venv with $base. This takes a minute or two."
    "$base" -m venv --clear "$venv"
}

# Lists these groups of pyproject.toml: "dependencies", or extras.
requirements() {
    "$python" - "$@" <<'PYTHON'
import sys, tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
groups = project["optional-dependencies"] | {"dependencies": project["dependencies"]}
print(*(line for name in sys.argv[1:] for line in groups[name]), sep="\n")
PYTHON
}

# Installs the groups "$@" with the versions of constraints.txt.
install_pinned() {
    requirements "$@" >"$venv/requirements.txt"
    "$python" -m pip install --quiet --constraint constraints.txt --requirement "$venv/requirements.txt"
}

# What no wheel brings: a C compiler for the forms, the libraries that gmsh links, and OpenGL for PyVista.
system_packages() {
    local needed=() wanted=()
    runs "$python" 'import os, shutil; assert shutil.which(os.getenv("CC", "gcc").split()[0]) or shutil.which("cc")' ||
        needed+=(gcc libc6-dev)
    runs "$python" 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' ||
        needed+=("$("$python" -c 'import sys; print("python%d.%d-dev" % sys.version_info[:2])')")
    runs "$python" 'import gmsh' || needed+=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1)
    [ "$(uname -s)" != Linux ] || runs "$python" 'import ctypes; ctypes.CDLL("libEGL.so.1")' ||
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

[[ ${SOLVER:-} =~ ^(conda|wheel|)$ ]] || fail "SOLVER is $SOLVER. Give conda or wheel, or leave it out."
[[ -z $(ls -A "$venv" 2>/dev/null) || -e $venv/pyvenv.cfg || -d $conda_prefix ]] ||
    fail "$venv is not a venv. Move it away."

if ! is_done dependencies; then
    source=other
    if works; then
        echo "Keeping the DOLFINx in $venv. To start afresh, delete that folder."
        source=$(solver)
    elif [ -z "${SOLVER:-}" ] && base=$(first_python "$has_dolfinx" python3 python); then
        venv_on_dolfinx "$base"
    elif [[ ${SOLVER:-} = conda || -z ${SOLVER:-}${PYTHON:-} ]] && conda_environment; then
        venv_on_dolfinx "$conda_prefix/bin/python"
    elif [ "${SOLVER:-}" = conda ]; then
        fail "SOLVER=conda needs a conda, mamba or micromamba on PATH that can build environment.yml."
    else
        source=wheel
        venv_for_wheel
    fi
    if [ "$source" = wheel ]; then
        install_pinned dependencies solver dev
    else
        # Pins would shadow the NumPy, UFL and mpi4py that this DOLFINx was built with. The tools need none of them.
        requirements dependencies >"$venv/requirements.txt"
        "$python" -m pip install --quiet --requirement "$venv/requirements.txt"
        install_pinned dev
    fi
    system_packages
    echo "$stamp" >"$venv/dependencies.stamp"
fi

if [ "${1:-}" != --dependencies-only ] && ! is_done package; then
    "$python" -m pip install --quiet --no-deps --no-build-isolation --editable .
    # As an ordinary install would. Where Python may not write bytecode, each command would compile it again.
    "$python" -m compileall -q fem_gelfand
    "$python" -c 'import fem_gelfand.runtime.installation as i; i.require_solver(); i.require_gmsh()'
    echo "$stamp" >"$venv/package.stamp"
    echo "Ready. To put fem-gelfand, python and mpirun on PATH: . ${venv#"$PWD/"}/bin/activate"
fi
