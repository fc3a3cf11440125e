#!/usr/bin/env bash
# Install into .venv and run `polytomo demo`.
source "$(dirname "$0")/environment.sh"

if [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; then
    install_debian_packages "${qt_packages[@]}"
fi
install_project qt,vendor
exec polytomo demo "$@"
