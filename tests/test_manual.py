"""What the manual and the citation repeat from the code agrees with it."""

import ast
import re
from pathlib import Path

import napari_polytomo
from napari_polytomo.cli.arguments import make_parser
from napari_polytomo.core.data.remark import UNCODED
from napari_polytomo.io.export import FORMATS

ROOT = Path(__file__).resolve().parents[1]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_every_remark_s_code_is_explained_once_and_no_other():
    codes = {UNCODED}
    for path in Path(napari_polytomo.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Remark":
                code = node.args[0]
                options = [code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]
                codes |= {each.value for each in options if isinstance(each, ast.Constant)}
    first_cells = re.findall(r"^\| (`.*?) \|", text_of("docs/remarks.md"), re.MULTILINE)
    listed = re.findall(r"`(.*?)`", " ".join(first_cells))
    assert set(listed) == codes
    assert len(listed) == len(codes)


def test_every_flag_and_format_is_in_the_manual():
    (commands,) = (each.choices for each in make_parser()._actions if each.dest == "command")
    page = text_of("docs/command-line.md")
    for action in (action for command in commands.values() for action in command._actions):
        flags = action.option_strings
        assert not flags or any(re.search(rf"[ `]{flag}[ `]", page) for flag in flags), flags
    assert [
        each.name for each in FORMATS if f"`{each.name}`" not in text_of("docs/formats.md")
    ] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {napari_polytomo.__version__}\n" in text_of("CITATION.cff")
