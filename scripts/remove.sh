#!/usr/bin/env bash
# Remove the named environments, also those that setup.sh has put elsewhere behind a link.
for venv; do
    target=$(readlink "$venv")
    if [[ $target == /*/dgstudy-env.??????/env ]]; then
        # A copy of a checkout has the link too, but the environment is not its own.
        owner=$(cat "${target%/env}/checkout" 2>/dev/null)
        [[ $owner != "$(pwd -P)" && -d $owner ]] || rm -rf "${target%/env}"
    fi
    [[ -L $venv ]] || rm -f "$venv/pins.stamp"
    rm -rf "$venv"
done
