#!/usr/bin/env bash
# Installs every dependency at its floor in pyproject.toml, and runs tests there.
# The arguments go to pytest. PYTHON names a Python 3.12, for which the floors have wheels; VENV the folder.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=${VENV:-build/floors}
"${PYTHON:-python3.12}" -m venv "$venv"
"$venv/bin/python" - >"$venv/floors.txt" <<'PYTHON'
import tomllib
with open("pyproject.toml", "rb") as file:
    print("\n".join(tomllib.load(file)["project"]["dependencies"]).replace(">=", "=="))
PYTHON
"$venv/bin/python" -m pip install --quiet --constraint "$venv/floors.txt" '.[solver]' pytest hypothesis setuptools
"$venv/bin/python" -m pytest "$@"
