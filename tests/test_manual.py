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


def codes_in(tree):
    """The codes in calls of Remark, or the keys of a table that such a call runs over."""
    nodes = list(ast.walk(tree))
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "Remark"]
    options = [call.args[0] for call in calls]
    options += [each for n in options if isinstance(n, ast.IfExp) for each in (n.body, n.orelse)]
    loops = [n for n in nodes if isinstance(n, ast.GeneratorExp) and n.elt in calls]
    tables = {ast.unparse(loop.generators[0].iter).removesuffix(".items()") for loop in loops}
    for node in (n for n in nodes if isinstance(n, ast.Assign) and isinstance(n.value, ast.Dict)):
        options += node.value.keys if ast.unparse(node.targets[0]) in tables else []
    return {each.value for each in options if isinstance(each, ast.Constant)}


def test_every_remark_s_code_is_explained_once_and_no_other():
    codes = {UNCODED}
    for path in Path(napari_polytomo.__file__).parent.rglob("*.py"):
        if b"Remark(" in (source := path.read_bytes()):
            codes |= codes_in(ast.parse(source))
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
