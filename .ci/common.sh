# Shared by the scripts in this folder. All that they make goes in a temporary folder.
set -euo pipefail
shopt -s inherit_errexit
unset PYTHONPATH PYTHONDONTWRITEBYTECODE # the tests start many interpreters
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PIP_PROGRESS_BAR=off
export PIP_COMPILE=0 # most of what is installed is never imported

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# readme_command WORD: the README's one-line command that holds WORD.
readme_command() {
    grep '^python3 -m venv ' "$root/README.md" | grep -m 1 "$1"
}

# requirements [EXTRA...]: the runtime requirements and those of the extras, one a line.
requirements() {
    python3 - "$root/pyproject.toml" "$@" <<'PYTHON'
import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
extras = [line for extra in sys.argv[2:] for line in project["optional-dependencies"][extra]]
print(*project["dependencies"], *(x for x in extras if not x.startswith("expmip[")), sep="\n")
PYTHON
}

# new_environment NAME PIP-ARGUMENTS...
new_environment() {
    python3 -m venv "$work/$1"
    "$work/$1/bin/pip" install --quiet "${@:2}"
}

# from_conda_forge FOLDER MICROMAMBA-ARGUMENTS...
from_conda_forge() {
    flock "$work/micromamba.lock" \
        micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@"
}

# make_sdist ENVIRONMENT: builds $work/expmip-*.tar.gz from the files that git does not ignore.
make_sdist() {
    mkdir "$work/checkout"
    git -C "$root" ls-files -z --cached --others --exclude-standard |
        tar -C "$root" --null --files-from - --ignore-failed-read -c | tar -C "$work/checkout" -x
    "$work/$1/bin/python" -m build --sdist --outdir "$work" "$work/checkout"
}

# use_as_a_user ENVIRONMENT: the README's examples and the command, away from the checkout.
use_as_a_user() (
    local bin=$work/$1/bin example
    example=$(readme_command examples)
    cd "$(mktemp -d -p "$work")"
    "$bin/python" "$root/${example##* }"
    awk '/^```/ { code = /python/; next } code' "$root/README.md" > readme.py
    test -s readme.py
    "$bin/python" readme.py
    "$bin/expmip" --version
    "$bin/expmip" "$root/.ci/model.nl" --json | is_the_models_optimum
)

is_the_models_optimum() {
    python3 -c '
import json, sys
result = json.load(sys.stdin)
assert abs(result["fun"] - 0.16) < 1e-4, result'
}
