#!/usr/bin/env bash
# Build the image without an engine or an image registry, run a study and the tests in it, and
# reproduce its results on the host. Arguments go to pytest. Run it as `make container-check`.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD

bash scripts/require.sh buildah buildah
((EUID == 0)) || { echo "debootstrap needs root: sudo make container-check" >&2; exit 1; }
bash scripts/require.sh debootstrap debootstrap
micromamba=$(type -P micromamba) || { echo "Missing: micromamba on PATH, for the base." >&2; exit 1; }

scratch=$(mktemp -d)
trap 'cd /; rm -rf --one-file-system "$scratch"' EXIT
chmod 755 "$scratch"
cat >"$scratch/storage.conf" <<END
[storage]
driver = "vfs"
graphroot = "$scratch/images"
runroot = "$scratch/state"
END
export CONTAINERS_STORAGE_CONF=$scratch/storage.conf STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot

echo "== A Debian trixie base, with the host's micromamba"
# The host's Debian mirror if it has one, or else debootstrap's default.
# shellcheck disable=SC2016
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 2>/dev/null | sed -n 1p) || true
debootstrap --variant=minbase --include=ca-certificates \
    trixie "$scratch/base" ${mirror:+"$mirror"} >"$scratch/log" 2>&1 ||
    { tail "$scratch/log" >&2; exit 1; }
rm -f "$scratch"/base/var/cache/apt/archives/*.deb
install -m 755 "$micromamba" "$scratch/base/usr/local/bin/micromamba"
# The image must trust what the host trusts, as behind a proxy that inspects TLS.
bundle=${PIP_CERT:-${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}}
if [[ -f $bundle ]]; then
    install -m 644 "$bundle" "$scratch/base/etc/host-ca.crt"
    printf '[global]\ncert = /etc/host-ca.crt\n' >"$scratch/base/etc/pip.conf"
    install -d "$scratch/base/etc/conda"
    echo "ssl_verify: /etc/host-ca.crt" >"$scratch/base/etc/conda/.condarc"
fi
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base" /
buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
buildah commit --quiet --rm "$base" dgstudy-base >/dev/null

echo "== The image"
buildah bud --pull=never --build-arg BASE=localhost/dgstudy-base -f containers/Dockerfile \
    -t dgstudy . >"$scratch/log" 2>&1 || { tail -n 40 "$scratch/log" >&2; exit 1; }

echo "== The image's own user is not root, and can compile forms"
container=$(buildah from --pull=never dgstudy)
# shellcheck disable=SC2016
buildah run "$container" -- sh -ec 'test "$(id -u)" != 0; dgstudy info
    dgstudy run /opt/dgstudy/experiments/boundary-layer.toml --no-report >/dev/null'
buildah rm "$container" >/dev/null

echo "== A study on 2 ranks, as a user whom the image does not know"
export ENGINE=buildah IMAGE=dgstudy OWNER=54321:54321
work="$scratch/mounted folder"
install -d -o "${OWNER%:*}" -g "${OWNER#*:}" "$work"
install -m 644 experiments/poisson.toml "$work"
cd "$work"
"$checkout/containers/run" mpirun -n 2 dgstudy run poisson.toml --out results --check | tail -n 3
test -s results/report.html
strangers=$(find results .dgstudy-cache/fenics/dgstudy ! -uid "${OWNER%:*}")
[[ -z $strangers ]] || { echo "Not owned by the calling user: $strangers" >&2; exit 1; }

echo "== Its results reproduce on the host"
"$checkout/.venv/bin/dgstudy" reproduce results

echo "== The tests"
"$checkout/containers/test" "$@"
echo "The container check passed."
