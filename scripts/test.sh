#!/usr/bin/env bash
# Install into .venv and run the tests. Arguments go to pytest, which starts Xvfb if it is there.
source "$(dirname "$0")/environment.sh"

install_debian_packages xvfb xauth "${qt_packages[@]}"
install_project test
cd "$root"
exec pytest "$@"
