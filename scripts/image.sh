#!/usr/bin/env bash
# Builds the Dockerfile with no Docker daemon and no registry, and runs commands in the image.
# It needs root, debootstrap, buildah and micromamba.
#
#   scripts/image.sh                     build, and run the 3-D demo and the tests
#   scripts/image.sh COMMAND...          build, and run each COMMAND in a shell
#
# The base is Debian 13 with conda-forge's DOLFINx in its python3, which stands in for the DOLFINx image.
# With SOLVER=wheel it is Debian 13 alone.
# STORE holds the base and the layers from run to run (default build/image; about 15 GB). OUT is the folder
# that is mounted for results (default out). MIRROR is a Debian mirror (default: that of debootstrap).
set -euo pipefail
cd "$(dirname "$0")/.."

store=$(realpath -m "${STORE:-build/image}")
out=$(realpath -m "${OUT:-out}")
solver=${SOLVER:-conda}
base=localhost/fem-gelfand-base:$solver
image=localhost/fem-gelfand
[ $# -gt 0 ] || set -- "mpirun -n 2 python demos/letter_K_3d.py" "make test"
export BUILDAH_ISOLATION=chroot

fail() {
    echo "$0: $*" >&2
    exit 1
}

[[ $solver =~ ^(conda|wheel)$ ]] || fail "SOLVER is $solver. Give conda or wheel."
for tool in debootstrap buildah; do
    command -v $tool >/dev/null || fail "$tool is missing. Run: apt-get install $tool"
done
[ "$solver" = wheel ] || command -v micromamba >/dev/null || fail "micromamba is missing. Install it, or set SOLVER=wheel."

buildah() {
    command buildah --storage-driver vfs --root "$store/layers" --runroot "$store/run" "$@"
}

mkdir -p "$store" "$out"
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null' EXIT

if ! buildah inspect --type image "$base" >/dev/null 2>&1; then
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase --include=ca-certificates trixie "$root" ${MIRROR:+"$MIRROR"}
    rm -f "$root"/var/cache/apt/archives/*.deb
    path=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
    if [ "$solver" = conda ]; then
        micromamba create --yes --quiet --always-copy --override-channels --channel conda-forge \
            --prefix "$root/opt/dolfinx" --relocate-prefix /opt/dolfinx \
            fenics-dolfinx=0.11 'petsc=*=real*' mpich 'libblas=*=*openblas'
        path=/opt/dolfinx/bin:$path
    fi
    buildah config --env PATH=$path "$container"
    buildah commit --quiet --rm "$container" "$base"
    container=
fi

# pip trusts what this machine trusts, as it must behind a proxy. The certificates stay out of the image.
certificates=/etc/ssl/certs/ca-certificates.crt
trust=(--volume "$certificates:$certificates:ro")
[ "$solver" = wheel ] || trust+=(--volume "$certificates:/opt/dolfinx/ssl/cacert.pem:ro")
buildah build --layers --pull-never "${trust[@]}" --build-arg BASE="$base" --tag $image .
buildah rmi --prune >/dev/null # With vfs, each earlier build holds gigabytes.

container=$(buildah from --pull-never $image)
for line in "$@"; do
    echo "In the image: $line"
    buildah run --volume "$out:/fem-gelfand/out" "$container" -- bash -c "$line"
done
