"""What the docks show, and the console's way to the same things."""

from dataclasses import replace

import numpy as np
from matplotlib.colors import to_rgb
from napari.utils.theme import get_theme
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QLineEdit,
    QWidget,
)

from napari_polytomo import Stack, load_result, simulate, simulate_2d
from napari_polytomo.layers import add_result, result_from_layer
from napari_polytomo.widgets import last_call
from napari_polytomo.widgets.launch import open_viewer
from napari_polytomo.widgets.parts import Fold
from napari_polytomo.widgets.result_dock import ResultDock
from napari_polytomo.widgets.wording import Tone

PLUGIN = "napari-polytomo"


def cells(table):
    columns = range(table.columnCount())
    return [[table.item(row, each).text() for each in columns] for row in range(table.rowCount())]


def test_the_result_reads_at_a_glance(user, companion, scene, tmp_path):
    covariances = np.tile(0.04 * np.eye(3), (5, 1, 1))
    result = replace(scene.truth, vertex_covariances=covariances, handedness_known=False)
    result = replace(result, pixel_size=0.5, pixel_unit="nanometer")
    viewer, report = user.viewer, user.dock("Result")
    image = viewer.add_image(scene.stack, scale=(1, 0.5, 0.5))
    result.save(tmp_path / "result.json")
    (edges,) = viewer.open(tmp_path / "result.json", plugin=PLUGIN)
    assert_array_equal(edges.scale, image.scale)
    assert viewer.dims.nsteps[0] == 5
    assert "✓ Reliable" in report.verdict.text()
    assert cells(report.tables["Vertices"])[0][1] == f"{result.vertices[0, 0] / 2:.2f} ± 0.10"
    assert len(cells(report.tables["Facets"])) == 6
    scene_viewer = report.companion.viewer
    assert scene_viewer.layers[0].shading == "flat"
    assert "mirror image" in scene_viewer.canvas.overlays.text.text

    for view, choose in (
        (4, lambda: report.tables["Views"].cellClicked.emit(4, 0)),
        (1, lambda: viewer.dims.set_current_step(0, 1)),
    ):
        choose()
        assert viewer.dims.current_step[0] == report.tables["Views"].currentRow() == view
        direction = result.directions[view, ::-1] * [-1, 1, 1]
        assert_allclose(scene_viewer.scene.camera.view_direction, direction, atol=1e-6)

    colour = edges.edge_color[0].copy()
    report.tabs.setCurrentIndex(2)
    add_result(viewer, replace(result, doubts=("Add views.",), excluded_views=(2,)), image=image)
    assert "UNRELIABLE" in report.verdict.text()
    assert report.tabs.currentWidget().toPlainText().startswith("Add views.")
    assert "UNRELIABLE" in scene_viewer.canvas.overlays.text.text
    assert edges.name == "UNRELIABLE edges"
    assert not np.allclose(edges.edge_color[0], colour)
    assert cells(report.tables["Views"])[2][1] == "left out"
    assert 2 not in edges.data[:, 0, 0]


def test_layers_shrink_and_grow_in_place_even_while_hidden(window, user):
    viewer = user.viewer
    image, sinogram = viewer.add_image(np.zeros((3, 32, 32))), viewer.add_image(np.zeros((3, 32)))
    for count, visible in ((7, False), (4, True), (9, True)):
        solid = simulate(n_vertices=count, n_views=3, size=32).truth
        (edges,) = add_result(viewer, solid, image=image)
        flat = simulate_2d(n_vertices=count, n_views=3, size=32).truth
        _, polygon = add_result(viewer, flat, image=sinogram)
        assert len(edges.data) == 3 * len(solid.edges)
        assert len(polygon.data[0]) == count
        assert (len(viewer.layers), edges.visible) == (5, count != 4)
        for layer in viewer.layers:
            layer.visible = visible


def test_the_console_repeats_the_last_run_and_the_dock_saves_it(user, paired, tmp_path, save_as):
    user.viewer.layers[0].name, user.viewer.layers[0].scale = "it's mine", (1, 2, 2)
    user.press(user.workflow.rows["reconstruct"])
    shown = result_from_layer(user.viewer.layers["edges"])
    console = {"viewer": user.viewer}
    exec(last_call(user.viewer), console)
    assert_allclose(console["result"].vertices, shown.vertices, atol=1e-9)
    assert console["result"].pixel_size == shown.pixel_size == 2
    user.report.copy.native.click()
    assert QApplication.clipboard().text() == last_call(user.viewer)

    save_as(tmp_path / "out")
    user.report.save.native.click()
    assert_array_equal(load_result(tmp_path / "out.json").vertices, shown.vertices)


def test_every_dock_fits_a_small_screen_and_explains_its_controls(window, user, scene):
    user.viewer.add_image(scene.stack, name="a very long name " * 10)
    for widget in PluginManifest.from_distribution(PLUGIN).contributions.widgets:
        dock = user.dock(widget.display_name)
        naparis_own = dock.companion.findChildren(QWidget) if isinstance(dock, ResultDock) else []
        for fold in dock.findChildren(Fold):
            assert fold.content().isHidden()
            fold.toggleButton().click()
        for control in dock.findChildren((QAbstractButton, QAbstractSpinBox, QComboBox, QLineEdit)):
            is_part = (
                isinstance(control.parent(), QAbstractSpinBox)
                or "TabBar" in type(control.parent()).__name__
            )
            assert control.toolTip() or is_part or control in naparis_own, (
                widget.display_name,
                control,
            )
        size = dock.minimumSizeHint()
        assert size.width() <= (600 if widget.display_name == "Result" else 340)
        assert size.height() <= 500
        user.viewer.window.remove_dock_widget(dock)


def test_the_demo_opens_in_3d_and_fits_a_small_screen_with_five_stage_docks(
    window, user, scene, monkeypatch
):
    monkeypatch.setattr("napari.Viewer", lambda **_: user.viewer)
    open_viewer(Stack(scene.stack), scene.truth)
    assert user.report.result is scene.truth
    assert (user.viewer.layers["polyhedron"].visible, user.viewer.dims.ndisplay) == (True, 3)
    assert user.states == ["not needed"] * 3 + ["done", "optional"]

    user.switch("Projections")
    user.viewer.show()
    user.viewer.window.resize(1366, 740)
    names = ("Find vertices", "Pair", "Reconstruct", "Fit to images", "Orient")
    docks = [user.dock(name) for name in names]
    user.qtbot.wait(50)
    frame = docks[-1].parent()
    assert len(frame.parent().tabifiedDockWidgets(frame)) == 5
    assert not docks[-1].run.native.visibleRegion().isEmpty()
    assert user.viewer.window.geometry()[2:] == (1366, 740)
    assert min(user.viewer.canvas.size) > 300
    assert min(user.report.companion.width(), user.report.companion.height()) > 200
    # With a dock painted last, napari alone crashes on the next draw after a removal.
    user.viewer.layers.clear()
    user.viewer.add_image(np.ones((3, 9, 9)), contrast_limits=(0, 1))
    assert user.viewer.screenshot(flash=False)[..., :3].max() == 255


def luminance(colour):
    return np.array(to_rgb(colour)) ** 2.2 @ [0.2126, 0.7152, 0.0722] + 0.05


def test_an_open_dock_faces_the_present_view_and_follows_the_theme(user, scene, slow_fit):
    report = user.dock("Result")
    user.viewer.add_image(scene.stack)
    user.viewer.dims.set_current_step(0, 3)
    slow_fit.release.set()
    user.press(user.workflow)
    assert report.tables["Views"].currentRow() == 3
    direction = scene.truth.directions[3, ::-1] * [-1, 1, 1]
    assert_allclose(report.companion.viewer.scene.camera.view_direction, direction, atol=1e-6)

    for name in ("light", "dark"):
        user.viewer.theme = name
        paper = luminance(get_theme(name).background.as_hex())
        for tone in Tone:
            ratio = luminance(tone.ink(user.viewer)) / paper
            assert max(ratio, 1 / ratio) >= 4.5, (name, tone)
        assert Tone.GOOD.ink(user.viewer) in report.verdict.text()
        assert Tone.GOOD.ink(user.viewer) in user.workflow.rows["fit"].state.text()
