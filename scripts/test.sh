#!/usr/bin/env bash
# Install into .venv and run the tests. Arguments go to pytest, which starts Xvfb if it is there.
source "$(dirname "$0")/environment.sh"

install_debian_packages xvfb xauth "${qt_packages[@]}"
install_project test
cd "$root"
# Two processes, each with one BLAS thread, halve the time on a small machine.
OMP_NUM_THREADS=1 exec pytest -n 2 --dist loadfile "$@"
