"""The ``jaxbf`` command.

`arguments` declares the commands and their flags. `analyze` reads a file and prints its report, or lists the tests that
suit it if no model is named. `reproduce` recomputes the papers' results. This
module runs the chosen command and turns errors into messages and exit codes. JAX is imported only once the arguments
have been understood, so that help and usage errors come at once.
"""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxbf._cli.arguments import parse, with_flags
from jaxbf._display import printable
from jaxbf._errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(argv)
        if arguments.no_cache:
            importlib.import_module("jaxbf._engine.caches").turn_off()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            importlib.import_module(f"jaxbf._cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The pipe was closed. Without this, Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        # Threads that are compiling cannot be stopped, so the process exits without waiting for them.
        os._exit(130)
    except InputError as error:
        _say("error", with_flags(str(error)))
        return 2
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except MemoryError:
        _say("error", "Out of memory. Use fewer values or training samples.")
        return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"jaxbf: {kind}: {printable(str(message))}", file=sys.stderr, flush=True)
