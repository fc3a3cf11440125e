from dataclasses import replace

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager

from napari_polytomo import simulate


@pytest.fixture
def viewer():
    """Layers need no window."""
    if "napari-polytomo" not in PluginManager.instance():
        PluginManager.instance().discover()
    return ViewerModel()


@pytest.fixture(scope="session")
def scene():
    """A solid in views that are wider than they are tall, so that swapped axes show."""
    made = simulate(n_vertices=5, n_views=4, size=64, snr_db=20, rng=3)
    stack = np.pad(made.stack, ((0, 0), (0, 0), (8, 8)))
    return replace(made, stack=stack, truth=replace(made.truth, frame=(64, 80), gains=np.ones(4)))
