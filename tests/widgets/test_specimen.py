"""Any specimen, from its views to a tomogram."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_polytomo import load_result, simulate
from napari_polytomo.core.simulate.specimens import simulate_specimen
from napari_polytomo.layers import add_result
from napari_polytomo.layers.stacks import stack_layer

ANGLES = np.arange(0, 360, 15.0)


@pytest.fixture(scope="module")
def pillar():
    return simulate_specimen("pillar", ANGLES, size=32, offset=1.5)[0]


def add(user, stack):
    data, options, _ = stack_layer(stack, "pillar")
    image = user.viewer.add_image(data, **options)
    user.workflow.rows["measure"].form.controls["using"].value = "stage"
    return image


def test_one_click_gives_three_slices_and_the_axis_can_be_nudged(window, user, pillar, tmp_path):
    viewer, workflow, layers = user.viewer, user.workflow, user.viewer.layers
    image = add(user, pillar)
    workflow.controls["job"].value = "specimen"
    user.press(workflow)
    measured, volume = user.report.result, layers["tomogram (or mirror)"]
    assert_allclose(user.report.pages["Shifts"].plot.y[:24], 1.5, atol=0.2)
    assert_allclose(user.report.pages["Angles"].plot.x, ANGLES)
    assert volume.visible
    assert volume.contrast_limits[1] < volume.data.max()
    user.click(volume.data_to_world((0, 5, 9)))
    assert_allclose(layers["xz slice"].data, volume.data[:, 5])
    assert_allclose(layers["zy slice"].data, volume.data[:, :, 9].T)
    user.switch("3D")
    assert (volume.visible, layers["xz slice"].visible) == (True, False)
    user.switch("Projections")
    assert layers["aligned views"].extent.world[1, 2] < image.extent.world[0, 2]

    shift, slices = workflow.rows["axis"].form.controls["axis_shift"], []
    for value in (3, 0):
        before, shift.value = user.report.result, value
        user.qtbot.waitUntil(lambda was=before: user.report.result is not was, timeout=60_000)
        moved = user.report.result.geometry.shifts - measured.geometry.shifts
        assert_allclose(moved, [[value, 0]] * 24, atol=0.1)
        assert ("by hand" in user.report.summary.toPlainText()) == bool(value)
        slices.append(layers["slice"].data)
    assert slices[1].max() > 1.2 * slices[0].max()
    assert user.states == ["done", "done"]

    measured.nudged(2, 1).save(tmp_path / "nudged.json")
    add_result(viewer, back := load_result(tmp_path / "nudged.json"), image=image)
    assert shift.value == 2
    assert_allclose(back.nudged().geometry.matrices(), measured.geometry.matrices(), atol=1e-9)


def test_a_sinogram_with_typed_angles_gives_its_slice(user, pillar):
    user.viewer.add_image(pillar.data[:, 16], name="row")
    workflow = user.workflow
    for name, value in {"job": "specimen", "angle_start": "0", "angle_step": "15"}.items():
        workflow.controls[name].value = value
    user.press(workflow)
    assert workflow.controls["image"].current_choice == "row views"
    assert_allclose(user.report.result.geometry.shifts[:, 0], 1.5, atol=0.3)
    assert user.viewer.layers["xz slice"].data.shape == (32, 32)


def test_a_doubted_geometry_offers_the_stages_angles(user, pillar):
    image, report = add(user, pillar), user.dock("Result")
    wrong = simulate("cube", tilts_deg=ANGLES / 3, size=32).truth
    add_result(user.viewer, replace(wrong, tilts_deg=ANGLES / 3, doubts=("No.",)), image=image)
    assert "from the stage's angles instead" in user.press(user.workflow.rows["tomogram"])
    report.hold.native.click()
    user.wait()
    assert_allclose(report.result.angles_deg, ANGLES)
    assert "✓ Reliable" in report.verdict.text()
    assert report.hold.native.isHidden()
    user.workflow.session.set_pixel_size(2.0, "nanometer")
    user.wait()
    assert user.viewer.layers["xz slice"].visible
    assert_allclose(user.viewer.layers["xz slice"].scale, 2)
