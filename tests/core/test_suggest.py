import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_polytomo import read_stack, simulate, simulate_marker_scan
from napari_polytomo.core.simulate.specimens import simulate_specimen
from napari_polytomo.core.suggest import suggest_kind

REAL = Path(os.environ.get("POLYTOMO_REAL_DATA", "absent"))


@pytest.mark.parametrize("contrast", [1e-6, -300])
@pytest.mark.parametrize("snr_db", [0, 30])
@pytest.mark.parametrize("shape", ["polyhedron", "points"])
def test_solids_and_sources_in_any_contrast(shape, snr_db, contrast):
    stack = simulate(shape=shape, n_views=3, size=96, snr_db=snr_db, rng=snr_db).stack
    assert suggest_kind(5 + contrast * stack) == shape


def test_several_solids_are_particles_even_in_sparse_counts():
    solids = [simulate(name, n_views=3, size=96, snr_db=15).stack for name in ("cube", "random")]
    field = np.block([solids, solids[::-1]])
    assert suggest_kind(list(field)) == "particles"
    counts = np.random.default_rng(0).poisson(0.01 + 0.4 * field.clip(0) / field.max())
    assert suggest_kind(counts) == "particles"


@pytest.mark.parametrize("polarity", ["dark", "bright"])
def test_balls_on_a_specimen_are_markers(polarity):
    scan = simulate_marker_scan(n_views=8, size=96, diameter=5, polarity=polarity, rng=4)
    assert suggest_kind(scan.stack) == "markers"


def test_what_shows_nothing_gets_no_suggestion():
    noise = np.random.default_rng(0).normal(size=(4, 64, 64))
    for stack in (noise, 0 * noise, np.nan * noise, noise[:2], noise[..., :3], noise[None]):
        assert suggest_kind(stack) is None


@pytest.mark.parametrize("kind", ["pillar", "section"])
def test_what_leaves_the_frame_is_a_specimen(kind):
    stack, _, _ = simulate_specimen(kind, np.arange(-60, 61, 30), size=128)
    assert suggest_kind(stack) == "specimen"
    assert suggest_kind(replace(stack, z_spacing=1.0)) is None


def test_a_sinogram_is_told_from_a_photograph():
    views = simulate_specimen("grain", np.arange(0, 180, 4))[0].data
    assert suggest_kind(views[:, 32]) == suggest_kind(views[:, 32].T) == "sinogram"
    assert suggest_kind(views[:, 31:33]) == "specimen"
    assert suggest_kind(views[0]) is None


@pytest.mark.skipif(not REAL.is_dir(), reason="needs POLYTOMO_REAL_DATA")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("gold-cluster", "points"),
        ("cone-beam-balls", "markers"),
        ("cryo-beads", "markers"),
        ("edx-nanorod", "polyhedron"),
        ("edx-dots", "particles"),
        ("porous-gold", "specimen"),
        ("dust-section", "specimen"),
        ("cryo-lysosome", "specimen"),
    ],
)
def test_real_stacks(name, kind):
    assert suggest_kind(read_stack(REAL / name / "stack.tif")) == kind


def test_a_bright_tip_on_a_dim_shank_is_a_specimen():
    rows, columns = np.mgrid[-48:48, -48:48]
    tip, shank = np.hypot(rows, columns) < 18, (abs(rows) < 14) & (columns < 0)
    assert suggest_kind([1.0 * tip] * 3) == "polyhedron"
    assert suggest_kind([tip + 0.2 * shank] * 3) == "specimen"
