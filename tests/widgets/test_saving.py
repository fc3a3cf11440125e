"""The report, and where and under what name things are saved."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QFileDialog

from napari_polytomo import Stack, load_result, simulate_marker_scan
from napari_polytomo.core.simulate.markers import simulate_marker_tracks
from napari_polytomo.io.figures.pictures import views_picture
from napari_polytomo.layers import add_result

PLUGIN = "napari-polytomo"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def test_the_report_holds_its_pictures_figures_and_settings(user, fitted, tmp_path, save_as):
    fitted.name = "<script>mine</script>"
    assert "&lt;script&gt;mine" in user.report.verdict.text()
    save_as(tmp_path / "report")
    user.report.page.native.click()
    assert user.wait() == "Saved report.html."
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    volume = re.search(r"Volume\s+(\S+) px³", user.report.summary.toPlainText())[1]
    for words in (fitted.name, "Reliable", volume, "refine the angles", "Dragotti"):
        assert words in page.text
    assert len(page.sources) == 2
    for source in page.sources:
        assert iio.imread(base64.b64decode(source.removeprefix("data:image/png;base64,"))).std() > 9


def test_the_report_has_a_tomograms_slices_and_its_region(user, tmp_path, save_as):
    scan = simulate_marker_scan(beam="parallel", n_views=12, size=32, diameter=3)
    image = user.viewer.add_image(np.pad(scan.stack.data, [(0,), (2,), (2,)], "edge"))
    user.dock("Result")
    add_result(user.viewer, scan.truth, image=image, region=(2, 2, 34, 34))
    user.press(user.workflow.rows["tomogram"])
    source = user.workflow.session.source
    save_as(tmp_path / "scan.html")
    user.report.save.native.click()
    user.wait()
    text = Page(tmp_path / "scan.html").text
    assert all(words in text for words in ("central slices", "rows 2 to 33", "Marker scan"))
    assert user.workflow.session.source == source


def test_marker_names_and_doubts_stay_text_in_a_report(tmp_path):
    truth = simulate_marker_tracks(n_views=6, n_markers=4)
    names = ("<img src=x>", r"$\nosuch$", "a&b", "</table>")
    tracks = replace(truth.tracks, names=names)
    replace(truth, tracks=tracks, doubts=("<i>No.</i>",)).save(tmp_path / "scan.html")
    page = Page(tmp_path / "scan.html")
    assert all(words in page.text for words in (*names, "UNRELIABLE", "<i>No.</i>"))
    assert all(source.startswith("data:") for source in page.sources)


def test_a_result_outlives_its_stack_and_saves_beside_it(user, scene, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "Au_0.5nm.tif", scene.stack, photometric="minisblack")
    report = user.dock("Result")
    (image,) = user.viewer.open(tmp_path / "Au_0.5nm.tif", plugin=PLUGIN)
    add_result(user.viewer, replace(scene.truth, excluded_views=(1,)), image=image)
    assert "4 of 5 views" in report.verdict.text()
    monkeypatch.setattr(QFileDialog, "exec", lambda self: 1)
    report.save.native.click()
    assert load_result(tmp_path / "Au_0.5nm_result.json").volume == pytest.approx(
        scene.truth.volume
    )
    user.viewer.layers.remove(image)
    assert report.result.excluded_views == (1,)
    assert "Au_0.5nm (deleted)" in report.verdict.text()
    assert report.save.enabled


def test_the_reports_views_are_corrected_by_the_flat_and_dark_fields(scene):
    flat = np.broadcast_to(np.linspace(500, 900, 96), (96, 96))
    thickness = scene.stack / scene.stack.max()
    raw = Stack(100 + (flat - 100) * np.exp(-thickness), flat=flat, dark=np.full((96, 96), 100.0))
    shown = views_picture(scene.truth, raw).axes[0].images[0].get_array()
    np.testing.assert_allclose(shown, thickness[0], atol=1e-4)
