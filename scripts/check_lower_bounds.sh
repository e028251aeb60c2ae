#!/usr/bin/env bash
# Install the lowest version of each dependency that pyproject.toml declares, and use the package there.
#
# Usage: scripts/check_lower_bounds.sh    (PYTHON names the interpreter: 3.11, the lowest that we declare)
# It needs a C compiler and about 4 GB in the temporary folder, which it frees when it ends.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export XDG_CACHE_HOME="$work/cache"

# pip cannot prefer old versions, and uv can.
"${PYTHON:-python3}" -m venv tools
tools/bin/pip install --quiet uv
tools/bin/uv venv --quiet --python tools/bin/python env

# From a copy, so that the build leaves nothing in the checkout.
mkdir source
cp -R "$root"/{msequip_plugin,pyproject.toml,README.md,LICENSE} source
tools/bin/uv pip install --quiet --python env --resolution lowest-direct -r source/pyproject.toml --extra dask
tools/bin/uv pip install --quiet --python env --no-deps ./source

env/bin/python "$root/scripts/check_lower_bounds.py"
