"""The ``polytomo`` command."""

import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from .arguments import parse
from .demo import run_demo
from .inputs import expand_patterns
from .scans import run_calibrate, run_tomogram
from .shapes import run_reconstruct
from .terminal import FAILED, INTERRUPTED, complain, debug_log, explain

COMMANDS = {
    "demo": run_demo,
    "reconstruct": run_reconstruct,
    "calibrate": run_calibrate,
    "tomogram": run_tomogram,
}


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
            status = COMMANDS[options.command](options)
        sys.stdout.flush()
        return status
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
