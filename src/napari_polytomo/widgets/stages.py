"""What the docks need to know of a stage and of a kind of object. `kinds` fills these in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .canvas import Canvas
from .inputs import Inputs
from .plans import Plan
from .settings import Setting


@dataclass(frozen=True)
class Export:
    """A button that writes a stage's output in full, with the formats by their descriptions.

    `shape` gives that of the float32 array to be written, from the stack and the result.
    """

    noun: str
    endings: dict[str, str]
    plan: Callable[[Plan, Path], object]
    shape: Callable[[Any, Any, Canvas, Inputs], tuple[int, ...]]
    settings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Stage:
    """A button.

    Attributes
    ----------
    plan
        Adds its calls to a run, after those of any earlier stage that it needs.
    settings
        The controls that its dock shows.
    makes
        "points", "result" or the role of its layer; once that is deleted, it has not been run.
    reads_result
        Whether it works on the result, and so goes out of date with it.
    live
        Whether it runs by itself when the user changes one of its settings.
    show
        Puts an output of its own into the viewer, and says so.
    is_done
        Whether a result has what this stage would give it.
    """

    name: str
    title: str
    tooltip: str
    plan: Callable[[Plan], object]
    settings: tuple[str, ...] = ()
    makes: str = "result"
    reads_result: bool = False
    optional: bool = False
    live: bool = False
    show: Callable[[Canvas, Plan], str] | None = None
    export: Export | None = None
    is_done: Callable[[Any], bool] = lambda _result: False

    @property
    def solves(self) -> bool:
        """Whether it makes a result afresh."""
        return self.makes == "result" and not self.reads_result


@dataclass(frozen=True)
class Kind:
    """A choice of Object.

    Attributes
    ----------
    name
        As `suggest_kind` has it.
    title, sight, noun, action
        In the list, when it is suggested, in a simulated layer's name, and on the main button.
    stages, one_click
        In order, and the main button's calls.
    owns, made_by
        Whether a result is of this kind, and the stages that led to it.
    simulate, scene_settings
        The Simulate dock's calls, which leave a variable ``scene``, and the controls that apply.
    settings
        The controls that no other kind has.
    has_trails
        Whether its points are drawn with their paths.
    points
        The name of its editable Points layer, if it has one.
    """

    name: str
    title: str
    sight: str
    noun: str
    stages: tuple[Stage, ...]
    one_click: Callable[[Plan], object]
    owns: Callable[[Any], bool]
    made_by: Callable[[Any], tuple[str, ...]]
    simulate: Callable[[Plan], object] | None = None
    scene_settings: Callable[[Inputs], tuple[str, ...]] = lambda _inputs: ()
    settings: dict[str, Setting] = field(default_factory=dict)
    action: str = "Reconstruct"
    has_trails: bool = False
    points: str | None = None
