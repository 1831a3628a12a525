#!/usr/bin/env bash
# Run the tests that depend on the stack on each of $STACKS. Arguments go to pytest.
set -uo pipefail
cd "$(dirname "$0")/.."

# check ENVIRONMENT KERNELS MARKER ARGUMENT...: OpenBLAS's kernels for other CPUs round otherwise.
check() {
    local venv=$1 kernels=$2 marker=$3
    shift 3
    printf '\n== %s: the %s tests, with the BLAS kernels for %s\n' "$stack" "$marker" "$kernels"
    (
        [[ $(uname -m) != x86_64 ]] || export OPENBLAS_CORETYPE=$kernels
        PATH=$PWD/$venv/bin:$PATH pytest -m "$marker and (not long or long(on_stacks=True))" "$@"
    ) || failed="$failed $stack/$kernels"
}

failed=
for stack in $STACKS; do
    case $stack in
        blas)
            for kernels in Haswell Sandybridge; do check .venv $kernels rounding "$@"; done
            continue
            ;;
        openmpi) kernels=Haswell ;;
        dolfinx-0.10) kernels=Sandybridge ;;
        *) kernels=Nehalem ;;
    esac
    # Last on PATH, .venv lends the wheel a Python and a compiler if the system has none.
    export PATH=$PATH:$PWD/.venv/bin
    if bash scripts/setup.sh "$stack"; then
        check ".venv-$stack" $kernels stacks "$@"
    else
        failed="$failed $stack"
    fi
done
[[ -z $failed ]] || { echo "Failed:$failed" >&2; exit 1; }
