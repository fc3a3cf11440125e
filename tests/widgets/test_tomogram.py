"""From a measured geometry to aligned views and voxels."""

import threading
from dataclasses import replace

import dask.array as da
import mrcfile
import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_polytomo import (
    Tomogram,
    align,
    orient,
    reconstruct_volume,
    simulate,
    simulate_marker_scan,
    simulate_microscope,
)
from napari_polytomo.layers import add_result
from napari_polytomo.layers.placement import mapped


def voxels_at(volume, world):
    return mapped(volume.world_to_data, world).round().astype(int)


def test_a_scan_is_aligned_previewed_and_saved(user, tmp_path, monkeypatch, save_as):
    scan = simulate_marker_scan(beam="parallel", n_views=30, n_markers=5, size=64, diameter=5)
    viewer, rows = user.viewer, user.workflow.rows
    add_result(viewer, scan.truth)
    viewer.add_image(scan.stack.data)
    user.press(rows["align"])
    aligned = viewer.layers["aligned views"]
    assert isinstance(aligned.data, da.Array)
    assert_allclose(aligned.data[4], align(scan.stack.data, scan.truth).data[4])

    rows["tomogram"].form.controls["preview_binning"].value = 2
    assert "32 × 32 × 32" in user.press(rows["tomogram"])
    volume, *_ = (layer for layer in viewer.layers if layer.visible)
    assert (viewer.dims.ndisplay, viewer.dims.nsteps) == (2, (32, 32, 32))
    viewer.dims.roll()
    user.switch("3D")
    markers = next(layer for layer in viewer.layers if layer.visible and "3D m" in layer.name)
    assert_allclose(markers.size, 5)
    at_markers = voxels_at(volume, mapped(markers.data_to_world, markers.data))
    assert (volume.data[*at_markers.T] > np.quantile(volume.data, 0.98)).all()
    user.switch("Projections")
    assert (viewer.dims.nsteps[0], viewer.dims.order) == (30, (0, 1, 2))
    assert "done" in rows["tomogram"].state.text()

    console = {"viewer": viewer}
    exec(user.workflow.session.source, console)
    assert_allclose(console["voxels"], volume.data)

    save_as(path := tmp_path / "volume.mrc")
    assert user.press(rows["tomogram"].export) == "Saved volume.mrc."
    assert rows["tomogram"].export.file_size.text() == "To save: 64 × 64 × 64, 1.05 MB"
    assert path.stat().st_size == pytest.approx(1.05e6, 0.01)
    assert_allclose(mrcfile.read(path), reconstruct_volume(scan.stack.data, scan.truth), atol=1e-6)

    slabs, started, go_on = Tomogram.slabs, threading.Event(), threading.Event()

    def held_up(self):
        started.set()
        go_on.wait(60)
        yield from slabs(self)

    monkeypatch.setattr(Tomogram, "slabs", held_up)
    save_as(tmp_path / "cancelled.mrc")
    rows["tomogram"].export.run.native.click()
    thread = user.workflow.session.worker.thread
    user.qtbot.waitUntil(started.is_set)
    user.workflow.status.cancel.native.click()
    go_on.set()
    thread.join()
    assert list(tmp_path.iterdir()) == [path]

    user.workflow.controls["angles"].value = path
    save_as(path)
    assert "volume.mrc" in user.press(rows["align"].export, fails=True)


def test_the_fitted_surface_lies_inside_its_tomogram(user):
    tilts = np.linspace(-87, 87, 30)
    scene = simulate("cube", tilts_deg=tilts, size=32, kernel="gaussian:0.7")
    result = replace(scene.truth, tilts_deg=tilts, pixel_size=0.5, pixel_unit="nanometer")
    viewer = user.viewer
    image = viewer.add_image(scene.stack, scale=(1, 0.5, 0.5), units=("pixel", "nm", "nm"))
    add_result(viewer, result, image=image)
    rows, controls = user.workflow.rows, user.workflow.controls
    controls["angle_start"].value, controls["angle_step"].value = "-87", "6"
    for stage in ("orient", "tomogram"):
        user.press(rows[stage])
    for stage in ("orient", "tomogram"):
        assert "done" in rows[stage].state.text()
    volume, outline, *_ = (layer for layer in viewer.layers if layer.visible)
    middles = (outline.data[:, 0] + outline.data[:, 1] / 2).round().astype(int)
    assert np.median(volume.data[*middles.T]) == pytest.approx(0.5, abs=0.15)
    user.switch("3D")
    surface = next(layer for layer in viewer.layers if layer.name.startswith("polyhedron"))
    inside = voxels_at(volume, mapped(surface.data_to_world, 0.6 * surface.data[0]))
    assert volume.data[*inside.T] == pytest.approx(1, abs=0.25)

    add_result(viewer, result.mirrored(), image=image)
    user.qtbot.waitUntil(lambda: volume not in viewer.layers)
    assert user.workflow.switch.buttons["Slices"].native.isHidden()
    add_result(viewer, orient(result, tilts_deg=tilts), image=image)
    assert user.states[-1] == "not needed"


def test_a_field_and_a_scan_take_turns_with_their_tomograms(user):
    viewer, rows, choice = user.viewer, user.workflow.rows, user.workflow.controls["image"]
    scan = simulate_marker_scan(beam="parallel", n_views=30, n_markers=5, size=32, diameter=3)
    other = viewer.add_image(scan.stack.data, units=("pixel", "angstrom", "angstrom"))
    add_result(viewer, scan.truth, image=other)
    tilts = np.linspace(-70, 70, 9)
    field = simulate_microscope("cube", n_particles=2, tilts_deg=tilts, size=40, radius=6)
    image = viewer.add_image(field.stack, units=("pixel", "nm", "nm"))
    add_result(viewer, field.truth, image=image)
    user.press(rows["align"])
    assert viewer.layers["aligned views"].data.shape[0] == 9
    user.press(rows["tomogram"])
    volume, outline, *_ = (layer for layer in viewer.layers if layer.visible)
    centres = voxels_at(volume, field.truth.positions[:, ::-1] * [-1, 1, 1])
    inside = volume.data[*centres.T]
    assert inside.min() > 0.5
    assert volume.contrast_limits[1] >= inside.max()
    user.dock("Result").tables["Particles"].cellClicked.emit(1, 0)
    assert_allclose(viewer.scene.camera.center[1:], 10 * field.truth.positions[1, 1::-1], 1e-4)

    user.switch("3D")
    choice.value = other
    user.report.tables["Views"].cellClicked.emit(29, 0)
    choice.value = image
    assert user.report.pages["Residuals"].leave_out.text == "Leave out view 4"
    assert viewer.layers.selection.active.name.startswith("particles")
    assert abs(viewer.scene.camera.view_direction[1]) > 0.3  # From above, to show the arrows' fan.
    user.switch("Slices")
    assert [layer for layer in viewer.layers if layer.visible][:2] == [volume, outline]
