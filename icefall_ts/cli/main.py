"""Entry point of icefall-ts.

Each of `_MODULES` has `register(commands)`, which adds its sub-commands and sets
`run` to a function of the parsed arguments. Those modules import torch and the like only
inside `run`, which keeps `--help` quick.
"""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from icefall_ts import __version__
from icefall_ts.errors import InputError, MissingDependencyError
from icefall_ts.formats.files import NO_ROOM

# In the order of --help: whole experiments first, and then their steps.
_MODULES = (
    "patch assess demo run export lang align tree targets "
    "decode rescore lattice combine score doctor"
)


class _Commands(argparse._SubParsersAction):
    """Sub-commands whose one-line help also opens their own `--help`, unless they say more."""

    def add_parser(self, name: str, **options: Any) -> Any:  # type: ignore[override]
        options.setdefault("description", options.get("help"))
        return super().add_parser(name, **options)


class _Parser(argparse.ArgumentParser):
    def add_subparsers(self, **options: Any) -> Any:  # type: ignore[override]
        return super().add_subparsers(action=_Commands, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="icefall-ts",
        description="Teacher-student training, decoding, system combination and scoring.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _MODULES.split():
        importlib.import_module(f"{__package__}.{name}").register(commands)
    return parser


def _one_line(error: Exception) -> str:
    message = str(error)
    if isinstance(error, MemoryError):
        message = f"out of memory. {message}"
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        if error.errno in NO_ROOM:
            message += "; make room, and run the same command again"
    return " ".join(line.strip() for line in message.splitlines())


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Words are printed as files hold them.
        sys.stdout.reconfigure(encoding="utf-8")
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        return args.run(args) or 0
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, MemoryError, MissingDependencyError, OSError) as error:
        print(f"icefall-ts: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("icefall-ts: interrupted", file=sys.stderr)
        return 130
