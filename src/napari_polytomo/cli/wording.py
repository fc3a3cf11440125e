"""The command's words for what core has to say."""

import re

_FLAGS = {
    "n_vertices": "--vertices",
    "exclude_views": "--exclude-views",
    "exclude_markers": "--exclude-markers",
    "reconstruct_particles": "--shape particles",
    "use the 2D reconstruction": "add --sinogram",
    "Stack(source_distance=)": "--source-distance",
    "remove_rings=True": "--volume-remove-rings",
    "level=True": "--volume-level",
    "thickness=": "--volume-thickness",
    "use calibrate": "use polytomo calibrate",
}
# A name in quotes, or in a path, is the user's own.
_NAME = re.compile(rf"(?<![\w'\"./\\-])({'|'.join(map(re.escape, _FLAGS))})(?![\w/\\]|\.\w)")
_CHOICE = re.compile(r"\b(shape|method|beam|using|angles)='(\w+)'(?: or '(\w+)')?")


def in_flag_words(message: str) -> str:
    """Return a message with flags in place of Python's arguments and functions."""
    message = _NAME.sub(lambda name: _FLAGS[name[0]], message)
    return _CHOICE.sub(
        lambda choice: f"--{choice[1]} {' or '.join(filter(None, choice.groups()[1:]))}", message
    )
