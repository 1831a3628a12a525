#!/usr/bin/env bash
# Print the path of a Python that can run the pinned stack, or say what is missing.
set -u
here=$(dirname "$0")
elsewhere="With micromamba, mamba or conda on PATH, make uses conda-forge's DOLFINx instead."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

system=$(uname -sm)
[[ $system == "Linux x86_64" ]] ||
    fail "Missing: Linux on x86-64, which the DOLFINx wheel needs. This is $system." "$elsewhere"
libc=$(getconf GNU_LIBC_VERSION 2>/dev/null)
[[ $libc =~ ^glibc\ ([0-9]+)\.([0-9]+) ]] && ((BASH_REMATCH[1] * 1000 + BASH_REMATCH[2] >= 2034)) ||
    fail "Missing: glibc 2.34 or newer (Debian 12, Ubuntu 22.04, RHEL 9), which the DOLFINx wheel needs." \
        "This system has ${libc:-another C library}. $elsewhere"

if [[ -n ${PYTHON:-} ]]; then
    candidates=("$PYTHON")
else
    # pyenv's shims fail for a version that is not selected, so look in its folders too.
    candidates=(python3 python3.1{2,3,4} "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[234]*/bin/python3)
    if command -v uv >/dev/null; then
        for version in 3.12 3.13 3.14; do
            candidates+=("$(uv python find --system --no-project "$version" 2>/dev/null)")
        done
    fi
fi

supported='
import platform, sys, sysconfig
sys.exit(platform.python_implementation() != "CPython" or sys.maxsize < 2**32
         or not (3, 12) <= sys.version_info[:2] <= (3, 14)
         or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))'
faults=
for python in "${candidates[@]}"; do
    "$python" -c "$supported" &>/dev/null || continue
    answer=$("$python" "$here/prerequisites.py" 2>&1) && { echo "$answer"; exit 0; }
    faults=${faults:-$answer}
done
[[ -z $faults ]] || fail "$faults"
fail "Missing: CPython 3.12, 3.13 or 3.14, not free-threaded.${PYTHON:+ PYTHON=$PYTHON is not one.}" \
    "Install one with the system's packages (python3.12, its -venv and -dev), with" \
    "\`uv python install 3.12\` or with \`pyenv install 3.12\`. To name one: make PYTHON=/path/to/python"
