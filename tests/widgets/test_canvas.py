"""The switch to 3D, and two stacks in one viewer."""

from dataclasses import replace

import numpy as np
import trimesh
from napari.layers import Surface
from numpy.testing import assert_allclose

from napari_polytomo import simulate

PLUGIN = "napari-polytomo"


def visible(viewer):
    return {layer.name for layer in viewer.layers if layer.visible}


def test_the_switch_gives_ordinary_layers_that_keep_their_style(
    window, user, fitted, slow_fit, tmp_path
):
    viewer, flat = user.viewer, visible(user.viewer)
    viewer.show()
    viewer.dims.set_current_step(0, 3)
    user.report.switch.buttons["3D"].native.click()
    assert user.workflow.switch.buttons["3D"].native.isChecked()
    assert visible(viewer) == {"polyhedron", "3D edges", "3D vertices", "directions"}
    assert user.report.companion.isHidden()
    direction = slow_fit.result.directions[3, ::-1] * [-1, 1, 1]
    assert_allclose(viewer.scene.camera.view_direction, direction, atol=1e-6)
    surface, dots = viewer.layers["polyhedron"], viewer.layers["3D vertices"]
    assert [label.strip() for label in dots.text.values] == list("01234")

    def green_over_red():
        return np.diff(viewer.screenshot(flash=False)[..., :2].mean(axis=(0, 1)))[0]

    assert green_over_red() > 0
    surface.colormap, dots.size = "red", 11
    assert green_over_red() < 0
    surface.save(str(tmp_path / "solid.ply"), plugin=PLUGIN)
    assert_allclose(trimesh.load(tmp_path / "solid.ply").volume, slow_fit.result.volume, 1e-4)

    user.switch("Projections")
    assert visible(viewer) == flat
    assert (viewer.dims.nsteps[0], viewer.dims.ndisplay, viewer.dims.current_step[0]) == (5, 2, 3)
    user.switch("3D")
    slow_fit.result = replace(slow_fit.result, vertices=1.001 * slow_fit.result.vertices)
    user.press(user.workflow)
    assert viewer.layers["polyhedron"] is surface
    assert_allclose(surface.data[0], slow_fit.result.vertices[:, ::-1], atol=1e-6)
    assert (surface.colormap.name, dots.size[0]) == ("red", 11)
    assert not visible(viewer) & flat

    for name in ("edges", "views"):
        viewer.layers.remove(name)
        user.qtbot.wait(10)
        assert surface in viewer.layers
        assert surface.visible


def test_each_stack_has_its_own_settings_message_and_canvas(user, scene, slow_fit, tmp_path):
    viewer, workflow = user.viewer, user.workflow
    first = viewer.add_image(scene.stack, name="first")
    angles = workflow.controls["angles"]
    np.savetxt(tmp_path / "first.tlt", np.linspace(-40, 40, 5))
    angles.value = tmp_path / "first.tlt"
    slow_fit.result = replace(slow_fit.result, doubts=("Give n_vertices, or use shape='points'.",))
    slow_fit.release.set()
    assert "UNRELIABLE" in user.press(workflow)
    assert user.states[3] == "unreliable"
    advice = "Give “How many”, or use “Object: Point sources”."
    assert user.report.summary.toPlainText().startswith(advice)
    firsts = visible(viewer)
    user.switch("3D")

    sources = simulate(shape="points", n_views=12, size=48, snr_db=20).stack
    viewer.add_image(sources, name="second", translate=(0, 500, 0))
    user.qtbot.waitUntil(lambda: visible(viewer) == {"second"})
    assert not any(isinstance(layer, Surface) for layer in viewer.layers)
    assert workflow.controls["job"].value == "points"
    assert workflow.session.inputs["angles"] is None
    assert "first.tlt" not in workflow.facts.text()
    assert not workflow.status.message.text()
    assert "No result" in user.report.verdict.text()
    assert viewer.scene.camera.center[1] > 500
    workflow.controls["job"].value = "polyhedron"
    assert "Looks like point sources. If so, set Object" in workflow.facts.text()

    viewer.dims.set_current_step(0, 11)
    workflow.controls["image"].value = first
    assert visible(viewer) == firsts
    assert (viewer.dims.current_step[0], viewer.scene.camera.center[1]) == (4, 47.5)
    assert angles.value.name == "first.tlt"
    assert "UNRELIABLE" in user.report.verdict.text()


def test_a_result_opened_alone_is_not_taken_for_the_next_stacks(user, scene, tmp_path):
    viewer, report = user.viewer, user.dock("Result")
    replace(scene.truth, doubts=("No.",)).save(tmp_path / "result.json")
    viewer.open(tmp_path / "result.json", plugin=PLUGIN)
    assert report.switch.buttons["3D"].native.isChecked()
    assert user.states[3] == "unreliable"
    viewer.add_image(scene.stack, name="views")
    user.qtbot.waitUntil(lambda: visible(viewer) == {"views"})
    assert (report.result, viewer.dims.ndisplay) == (None, 2)
    user.workflow.controls["image"].value = None
    assert (report.result.doubts, viewer.dims.ndisplay) == (("No.",), 3)


def test_a_result_opens_on_the_stack_on_show_in_place_of_the_last(user, scene, tmp_path):
    viewer, workflow = user.viewer, user.workflow
    first = viewer.add_image(scene.stack, name="first")
    viewer.add_image(scene.stack[::-1], name="second")
    workflow.controls["image"].value = first
    scene.truth.save(path := tmp_path / "result.json")
    (earlier,), (later,) = (viewer.open(path, plugin=PLUGIN) for _ in range(2))
    assert workflow.controls["image"].value is first
    assert (earlier.visible, later.visible) == (False, True)
