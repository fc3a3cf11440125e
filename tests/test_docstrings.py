"""Each public function is fully documented, and its example runs."""

import doctest
import inspect
import re
from importlib import import_module

import numpy as np
import pytest

import napari_polytomo

MODULES = [import_module(f"napari_polytomo{name}") for name in ("", ".layers", ".widgets")]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isfunction(each)]
NEVER_RAISE = {"suggest_kind"}


def section(function, title):
    """The lines under a numpydoc heading, up to the next one."""
    text = inspect.getdoc(function).partition(f"\n{title}\n{'-' * len(title)}\n")[2]
    return text.partition("\n---")[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_is_documented(name):
    function = PUBLIC[name]
    signature = inspect.signature(function)
    titles = ["Parameters", "Examples"] + ["Raises"] * (name not in NEVER_RAISE)
    titles += ["Returns"] * (signature.return_annotation not in (None, "None"))
    assert [title for title in titles if not section(function, title)] == []
    pattern = r"^\**(\w+(?:, \w+)*)|`(\w+)`"  # An entry's names, or another name for one.
    found = re.findall(pattern, section(function, "Parameters"), re.MULTILINE)
    assert set(signature.parameters) <= {
        each for pair in found for each in "".join(pair).split(", ")
    }


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"np": np, **PUBLIC}
    if "viewer" in PUBLIC[name].__doc__ and not hasattr(napari_polytomo, name):
        names["viewer"] = import_module("napari.components").ViewerModel()
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner()
    outcome = runner.run(parser.get_doctest(PUBLIC[name].__doc__, names, name, None, None))
    assert outcome.attempted
    assert not outcome.failed
