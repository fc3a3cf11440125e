"""A run as a list of Python calls, which can be both executed and printed."""

import inspect
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from napari.layers import Layer

from ..core.base.progress import Progress, ProgressCallback

PUBLIC_MODULES = ("napari_polytomo", "napari_polytomo.layers")


@dataclass(frozen=True, repr=False)
class Name:
    """A variable of the script, or an attribute of one, as in ``stack.angles_deg``."""

    variable: str
    attribute: str = ""

    def __repr__(self) -> str:
        return f"{self.variable}.{self.attribute}".rstrip(".")


class Script:
    """The calls that a dock makes. What `source` prints is what `run` runs.

    Attributes
    ----------
    values
        The variables so far. After an error it keeps what the earlier calls made.
    made
        Those of them that `run` has assigned.
    targets
        The variables that exist once it has run.
    """

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.made: dict[str, Any] = {}
        self.targets: set[str] = set()
        self._reads: list[tuple[Any, ...]] = []
        self._calls: list[tuple[Any, ...]] = []

    def read(self, target: str, function: Any, /, *arguments: Any, **options: Any) -> Name:
        """Call `function` now: layers are read on the GUI thread, before the work starts."""
        if target not in self.targets:
            self.call(target, function, *arguments, **options)
            self._reads.append(self._calls.pop())
            self._execute(*self._reads[-1])
        return Name(target)

    def call(self, target: str, function: Any, /, *arguments: Any, **options: Any) -> Name:
        """Add a call for `run`, with "" for no target. Options that are None are left out."""
        given = {key: value for key, value in options.items() if value is not None}
        self._calls.append((target, function, arguments, given))
        self.targets.add(target)
        return Name(target)

    def run(self, progress: ProgressCallback) -> None:
        """Make the calls, with an equal part of the progress for each that reports any."""
        is_long = [_reports_progress(function) for _, function, _, _ in self._calls]
        for index, (target, function, arguments, options) in enumerate(self._calls):
            if is_long[index]:
                done, count = sum(is_long[:index]), sum(is_long)
                part = Progress(progress, done / count, (done + 1) / count)
                options = {**options, "progress": part}
            self._execute(target, function, arguments, options)
            self.made[target] = self.values[target]

    def source(self) -> str:
        """Return Python that repeats the run in napari's console, where ``viewer`` is defined."""
        imports: dict[str, set[str]] = {}
        lines = []
        for target, function, arguments, options in self._reads + self._calls:
            name = getattr(function, "__name__", function)
            if callable(function):
                imports.setdefault(_home(function), set()).add(name)
            words = [_literal(argument) for argument in arguments]
            words += [f"{key}={_literal(value)}" for key, value in options.items()]
            lines.append(f"{target} = {name}({', '.join(words)})".removeprefix(" = "))
        homes = sorted(imports.keys() - {"builtins"})
        header = [f"from {home} import {', '.join(sorted(imports[home]))}" for home in homes]
        return "\n".join([*header, "", *lines, ""])

    def _execute(self, target: str, function: Any, arguments: Any, options: Any) -> None:
        options = {key: self._value(value) for key, value in options.items()}
        self.values[target] = self._value(function)(*map(self._value, arguments), **options)

    def _value(self, item: Any) -> Any:
        if not isinstance(item, Name):
            return item
        value = self.values[item.variable]
        return getattr(value, item.attribute) if item.attribute else value


def _reports_progress(function: Any) -> bool:
    return callable(function) and "progress" in inspect.signature(function).parameters


def _home(function: Any) -> str:
    homes = (name for name in PUBLIC_MODULES if function.__name__ in import_module(name).__all__)
    return next(homes, function.__module__)


def _literal(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!r}]"
    return repr(str(value) if isinstance(value, Path) else value)
