"""docs/scripting.md runs."""

import re
from pathlib import Path

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "scripting.md").read_text(encoding="utf-8")


def test_the_examples_run(viewer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, names = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {"viewer": viewer}
    for example in examples:
        exec(example, names)
    assert "edges" in viewer.layers
