"""The ``clusterrct`` command."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import clusterrct
from clusterrct.cli import _fit, _planning, _report
from clusterrct.cli._shared import as_flags
from clusterrct.errors import DesignError, _did_you_mean

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message.rstrip('.?')}. See '{self.prog} --help'.\n")


def _parser() -> _Parser:
    parser = _Parser(prog="clusterrct", description="Plan and analyse cluster-randomized trials.")
    parser.allow_abbrev = False  # what works today would break when an option is added
    parser.add_argument("--version", action="version", version=clusterrct.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in (_fit, _report, _planning):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``clusterrct`` command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        The exit status: 0, or 1 if the data or the request was refused, or 2 if the command line
        was not understood.

    Examples
    --------
    >>> from clusterrct.cli import main
    >>> main(["demo"])
    This trial is simulated...
    0
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a label that the terminal cannot show
            stream.reconfigure(errors="backslashreplace")
    parser = _parser()
    try:
        args, extra = parser.parse_known_args(argv)
        command = getattr(args, "parser", parser)
        flags = [flag for flag in command._option_string_actions if flag.startswith("--")]
        if extra and extra[0].startswith("--"):
            option = extra[0].partition("=")[0]
            command.exit(2, f"error: Unknown option {option!r}.{_did_you_mean(option, flags)}\n")
        if extra:
            command.error(f"unexpected {extra[0]!r}; put quotes around a value with spaces")
    except SystemExit as stop:
        return int(stop.code or 0)
    if command is parser:
        parser.print_help()
        return 0
    return _run(args, [] if getattr(args, "has_plan", False) else flags)


def _run(args: argparse.Namespace, flags: list[str]) -> int:
    """Run a command, turning warnings and errors into plain lines."""
    said: set[str] = set()

    def say(kind: str, message: object) -> None:
        if (line := f"{kind}: {as_flags(message, flags)}") not in said:
            said.add(line)
            print(line, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", clusterrct.DesignWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            args.run(args)
            sys.stdout.flush()
            return 0
        except BrokenPipeError:  # the reader, such as head, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except KeyboardInterrupt:
            say("error", "Interrupted.")
            return 130
        except (DesignError, ImportError) as error:
            say("error", error)
        except OSError as error:
            say("error", f"{error.strerror}: {error.filename}" if error.filename else error)
        except MemoryError:
            say("error", "There is not enough memory. Use fewer columns or covariates.")
        except Exception as error:
            if os.environ.get("CLUSTERRCT_TRACEBACK"):
                raise
            say(
                "error",
                f"Unexpected {type(error).__name__}: {error}. To see where it arose, set the "
                "environment variable CLUSTERRCT_TRACEBACK to 1.",
            )
    return 1
