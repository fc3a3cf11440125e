# Sourced by demo.sh and test.sh: makes .venv in the checkout and installs what they need.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# Qt needs these on Linux, and a bare Debian has none of them.
qt_packages=(
    libgl1 libgl1-mesa-dri libegl1 libglib2.0-0 libfontconfig1 fonts-dejavu-core libdbus-1-3
    libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0
)

install_debian_packages() {
    command -v apt-get >/dev/null || return 0
    # A simulated install also knows a package under its newer name.
    if plan=$(apt-get install --simulate --no-upgrade --no-install-recommends "$@" 2>/dev/null) &&
        ! grep -q '^Inst ' <<<"$plan"; then
        return 0
    fi
    local as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo)
    echo "Installing system packages: $*"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-upgrade --no-install-recommends "$@" >/dev/null
}

install_project() {
    local python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "Python 3.11 or later is needed. Set PYTHON to one." >&2
        exit 1
    fi
    if [ ! -x "$root/.venv/bin/pip" ]; then
        "$python" -c 'import ensurepip' 2>/dev/null || install_debian_packages python3-venv
        "$python" -m venv "$root/.venv"
        # The pip that comes with Python takes twice as long.
        "$root/.venv/bin/pip" install --quiet --upgrade pip
    fi
    echo "Installing napari-polytomo[$1] into .venv; the first time takes a few minutes."
    # Run every time, since the install holds copies of napari.yaml and the samples.
    "$root/.venv/bin/pip" install --quiet --no-compile --editable "$root[$1]"
    export PATH="$root/.venv/bin:$PATH"
}
