"""The ``polytomo`` command."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse
from .files import expand_patterns
from .terminal import FAILED, INTERRUPTED, complain, debug_log, explain


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # Not every terminal has ° and ³.
    options = parse(sys.argv[1:] if arguments is None else arguments)
    try:
        if hasattr(options, "inputs"):
            options.inputs = expand_patterns(options.inputs)
        with warnings.catch_warnings(), debug_log(options.verbose):
            warnings.filterwarnings("default", category=UserWarning, module="napari_polytomo")
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            status = import_module(f".{options.command}", __name__).run(options)
        sys.stdout.flush()
        return int(status)
    except KeyboardInterrupt:
        complain("interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # As in `polytomo ... | head`; Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if options.debug:
            traceback.print_exc()
        complain(explain(error))
        return FAILED
