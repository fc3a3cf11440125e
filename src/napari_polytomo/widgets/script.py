"""A run as a list of Python calls, which can be both executed and printed."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from napari.layers import Layer

from ..core.base.progress import Progress, ProgressCallback

PUBLIC_MODULES = ("napari_polytomo", "napari_polytomo.layers")


@dataclass(frozen=True)
class Name:
    """A variable of the script, or an attribute of one, as in ``stack.angles_deg``."""

    path: str

    def __repr__(self) -> str:
        return self.path

    def dot(self, attribute: str) -> "Name":
        """Return the name of an attribute."""
        return Name(f"{self.path}.{attribute}")


@dataclass(frozen=True)
class _Call:
    target: str
    function: Callable[..., Any] | Name
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    @property
    def reports_progress(self) -> bool:
        return callable(self.function) and "progress" in inspect.signature(self.function).parameters


class Script:
    """The calls that a dock makes. What `source` prints is what `run` runs.

    Attributes
    ----------
    values
        The variables so far. After an error it keeps what the earlier calls made.
    made
        Those of them that `run` has assigned.
    """

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.made: dict[str, Any] = {}
        self._reads: list[_Call] = []
        self._calls: list[_Call] = []

    def __contains__(self, target: str) -> bool:
        return target in self.values or any(call.target == target for call in self._calls)

    def options(self, target: str) -> dict[str, Any]:
        """Return the keyword arguments of the call that assigns `target`."""
        return next(call for call in self._calls if call.target == target).options

    def read(self, target: str, function: Any, /, *arguments: Any, **options: Any) -> Name:
        """Call `function` now: layers are read on the GUI thread, before the work starts."""
        if target not in self:
            self._reads.append(_call(target, function, arguments, options))
            self._execute(self._reads[-1])
        return Name(target)

    def call(self, target: str, function: Any, /, *arguments: Any, **options: Any) -> Name:
        """Add a call for `run`, with "" for no target. Options that are None are left out."""
        self._calls.append(_call(target, function, arguments, options))
        return Name(target)

    def run(self, progress: ProgressCallback) -> None:
        """Make the calls, with an equal part of the progress for each that reports any."""
        long_calls = [call for call in self._calls if call.reports_progress]
        for call in self._calls:
            if call.reports_progress:
                index, count = long_calls.index(call), len(long_calls)
                self._execute(call, progress=Progress(progress, index / count, (index + 1) / count))
            else:
                self._execute(call)
            self.made[call.target] = self.values[call.target]

    def source(self) -> str:
        """Return Python that repeats the run in napari's console, where ``viewer`` is defined."""
        imports: dict[str, set[str]] = {}
        lines = []
        for call in self._reads + self._calls:
            name = repr(call.function)
            if callable(call.function):
                name = call.function.__name__
                imports.setdefault(_home(call.function), set()).add(name)
            words = [_literal(argument) for argument in call.arguments]
            words += [f"{key}={_literal(value)}" for key, value in call.options.items()]
            lines.append(f"{call.target} = {name}({', '.join(words)})".removeprefix(" = "))
        imports.pop("builtins", None)
        header = [
            f"from {home} import {', '.join(sorted(imports[home]))}" for home in sorted(imports)
        ]
        return "\n".join([*header, "", *lines, ""])

    def _execute(self, call: _Call, **extra: Any) -> None:
        options = {key: self._value(value) for key, value in call.options.items()}
        function = self._value(call.function)
        self.values[call.target] = function(*map(self._value, call.arguments), **options, **extra)

    def _value(self, item: Any) -> Any:
        if not isinstance(item, Name):
            return item
        variable, _, attribute = item.path.partition(".")
        return getattr(self.values[variable], attribute) if attribute else self.values[variable]


def _call(target: str, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> _Call:
    given = {key: value for key, value in options.items() if value is not None}
    return _Call(target, function, arguments, given)


def _home(function: Callable[..., Any]) -> str:
    for module in PUBLIC_MODULES:
        if getattr(import_module(module), function.__name__, None) is function:
            return module
    return function.__module__


def _literal(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!r}]"
    return repr(str(value) if isinstance(value, Path) else value)
