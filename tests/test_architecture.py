import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import napari_polytomo

PACKAGE = Path(napari_polytomo.__file__).parent
GUI = {"napari", "npe2", "magicgui", "qtpy", "PyQt6", "PySide6", "superqt", "vispy"}
FILES = {"tifffile", "mrcfile", "h5py", "imageio", "starfile", "mdocfile", "imodmodel", "pathlib"}
FORBIDDEN = {
    "core": GUI | FILES | {".io", ".layers", ".widgets", ".cli"},
    "io": GUI | {".layers", ".widgets", ".cli"},
    "layers": {".widgets", ".cli"},
    "widgets": {".cli"},
}

# Each folder of core imports only from those before it. What is not listed is an entry point.
CORE_ORDER = (
    "base", "data", "search", "prepare", "tomogram", "algebraic", "polyhedra", "outlines",
    "markers", "specimens", "sources", "particles", "fields",
)  # fmt: skip


def imported_names(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        yield from names


def imported_by(path):
    """Top-level packages, and this package's own parts as '.part'."""
    for name in imported_names(path):
        first, *rest = name.split(".")
        yield f".{rest[0]}" if first == PACKAGE.name and rest else first


@pytest.mark.parametrize("folder", CORE_ORDER)
def test_core_imports_only_from_below(folder):
    used = {
        name.split(".")[2]
        for path in (PACKAGE / "core" / folder).rglob("*.py")
        for name in imported_names(path)
        if name.startswith("napari_polytomo.core.")
    }
    assert used
    assert used <= set(CORE_ORDER[: CORE_ORDER.index(folder) + 1])


@pytest.mark.parametrize("part", FORBIDDEN)
def test_imports_point_towards_core(part):
    imports = {path: set(imported_by(path)) for path in (PACKAGE / part).rglob("*.py")}
    assert any(".core" in names for names in imports.values())
    assert not {
        path: wrong for path, names in imports.items() if (wrong := names & FORBIDDEN[part])
    }


def test_importing_the_package_loads_no_gui():
    code = "import sys, napari_polytomo; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "napari_polytomo.core" in loaded.stdout.split()
    assert not GUI & set(loaded.stdout.split())
