import numpy as np
import pytest

from napari_polytomo.core.simulate.markers import simulate_marker_scan


@pytest.fixture(scope="session")
def angle_errors():
    """Degrees by which found angles miss true ones, whatever their zero and sense."""

    def errors(found_deg, true_deg):
        turns = [np.exp(1j * np.radians(sense * found_deg - true_deg)) for sense in (1, -1)]
        best = max(turns, key=lambda turn: abs(turn.sum()))
        return np.degrees(np.angle(best / best.sum()))

    return errors


@pytest.fixture(scope="session")
def scan():
    """Radiographs in steps of 15°, with dark balls."""
    return simulate_marker_scan(n_views=24, n_markers=7, size=128, rng=1)
