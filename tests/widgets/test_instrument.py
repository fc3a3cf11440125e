"""What the user tells the Workflow dock about the instrument, and what reaches the fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_polytomo import PolytomoError, reconstruct_volume, simulate_marker_scan
from napari_polytomo.widgets.kinds import KINDS

PLUGIN = "napari-polytomo"


def test_angles_their_use_and_the_source_reach_the_fit(user, scene, slow_fit, tmp_path):
    user.viewer.add_image(scene.stack, scale=(1, 2, 2), units=("mm",) * 3)
    workflow, controls = user.workflow, user.workflow.controls
    assert not controls["angle_use"].enabled
    controls["angle_start"].value = "-40"
    assert "need a start, and a step" in workflow.facts.text()
    controls["angle_step"].value, controls["source_distance"].value = "20", "500"
    controls["angle_use"].native.setCurrentText("hold the angles")
    slow_fit.release.set()
    user.press(workflow)
    assert_allclose(slow_fit.stack.angles_deg, [-40, -20, 0, 20, 40])
    assert (slow_fit.stack.source_distance, slow_fit.options["angles"]) == (250, "fixed")

    np.savetxt(path := tmp_path / "stage.rawtlt", np.arange(5) * 15.0)
    user.viewer.open(path, plugin=PLUGIN)
    assert "Angles 0° to 60°, from stage.rawtlt" in workflow.facts.text()
    assert user.states[3] == "out of date"
    np.savetxt(path, np.arange(4.0))
    with pytest.raises(PolytomoError, match="4"):
        user.viewer.open(path, plugin=PLUGIN)


def test_every_kind_has_a_region_and_those_with_views_an_instrument(user):
    for name, kind in KINDS.items():
        user.workflow.controls["job"].value = name
        assert "region" in kind.stages[0].settings
        shown = user.workflow.controls["source_distance"].native.isVisibleTo(user.workflow)
        assert shown == (name != "sinogram")


def test_a_typed_pixel_size_rescales_the_result_without_a_run(user, fitted):
    assert user.viewer.canvas.overlays.scale_bar.visible
    control, volume = user.workflow.form.pixel_size, user.report.result.volume
    control.length.setText("0,5")
    control.unit.setCurrentText("nm")
    control.length.editingFinished.emit()
    assert_allclose([fitted.scale[1:], user.viewer.layers["edges"].scale[1:]], 0.5)
    assert f"{float(f'{volume / 8:.4g}'):,g} nm³" in user.report.summary.toPlainText()
    assert user.states[3] == "done"
    control.length.setText("-1")
    control.length.editingFinished.emit()
    assert "must be positive" in user.workflow.status.message.text()


def test_a_volume_and_a_photograph_are_not_taken_for_views(user, tmp_path):
    scan = simulate_marker_scan(beam="parallel", n_views=12, size=32, diameter=3)
    reconstruct_volume(scan.stack, scan.truth).save(tmp_path / "volume.mrc")
    workflow = user.workflow
    user.viewer.open(tmp_path / "volume.mrc", plugin=PLUGIN)
    assert "slices of a volume" in workflow.facts.text()
    assert "Looks like" not in workflow.facts.text()
    user.viewer.add_image(np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8))))
    assert "Looks like" not in workflow.facts.text()
