#!/usr/bin/env bash
# Build an MS²Rescore 3.2.1 environment from nothing, and check the plugin in it.
#
# Usage: scripts/check_ms2rescore3.sh    (PYTHON names the interpreter: 3.11 or later)
# It needs about 4 GB in the temporary folder, and removes them when it ends.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
export PATH="$work/env/bin:$PATH"
# 3.2.1 does not import with the newest of the first three, and its report fails on NumPy 2.4.
pip install --quiet "ms2rescore==3.2.1" "deeplc<4" "im2deep<2" "ms2pip<4.2" "numpy<2.4"
pip list --format=freeze | sort > before.txt

# From a copy, so that the build leaves nothing in the checkout.
mkdir source
cp -R "$root"/{msequip_plugin,pyproject.toml,README.md,LICENSE} source
pip install --quiet ./source
pip list --format=freeze | sort > after.txt
changed=$(comm -23 before.txt after.txt)
if [ -n "$changed" ]; then
    echo "FAILED: installing the plugin replaced" $changed >&2
    exit 1
fi
echo "ok: installing upgrades nothing, and adds" $(comm -13 before.txt after.txt)

python "$root/scripts/check_ms2rescore3.py" runs

msequip enable > /dev/null
pip uninstall --quiet --yes msequip-plugin
if ! ms2rescore --version > version.txt 2>&1 || grep -q -e msequip -e Traceback version.txt; then
    cat version.txt >&2
    echo "FAILED: ms2rescore is broken after the enabled plugin is uninstalled" >&2
    exit 1
fi
echo "ok: ms2rescore still starts after the enabled plugin is uninstalled"
