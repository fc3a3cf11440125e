import re
from graphlib import TopologicalSorter
from pathlib import Path

import napari_polytomo.widgets

FOLDER = Path(napari_polytomo.widgets.__file__).parent


def test_the_docks_modules_import_in_no_circle():
    graph = {}
    for path in FOLDER.rglob("*.py"):
        name, dots = (path.stem, 1) if path.parent == FOLDER else (path.parent.name, 2)
        used = re.findall(rf"from \.{{{dots}}}(\w+)", path.read_text(encoding="utf-8"))
        graph.setdefault(name, set()).update(used)
    order = list(TopologicalSorter(graph).static_order())
    assert sorted(names := ["inputs", "plans", "kinds", "session"], key=order.index) == names
