"""docs/scripting.md runs, and names everything that is public."""

import re
from importlib import import_module
from pathlib import Path

import pytest

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "scripting.md").read_text(encoding="utf-8")


def test_the_examples_run(viewer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {"viewer": viewer}
    for example in examples:
        exec(example, names)
    assert "edges" in viewer.layers


@pytest.mark.parametrize("module", ["", ".layers", ".widgets"])
def test_every_public_name_is_on_the_page(module):
    public = import_module(f"napari_polytomo{module}").__all__
    assert [name for name in public if not re.search(rf"\b{name}\b", PAGE)] == []
