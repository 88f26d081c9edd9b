"""icefall-ts demo: the standard experiment on whatever speech is at hand."""

import argparse
import sys
from pathlib import Path
from typing import Any

from icefall_ts.cli import run

_SETTINGS = "demo.yaml"


def register(commands: Any) -> None:
    parser = run.add_experiment_parser(
        commands, "demo", "distil four teachers with different trees into one student, on a CPU"
    )
    parser.description = (
        f"{parser.description}\n\nIt speaks a corpus of its own with eSpeak NG, and without "
        "--config trains three seeds\neach of a baseline and a student. If "
        "$ICEFALL_TS_DATA/corpora/an4 exists, it uses that\nreal speech instead. "
        "It needs no network."
    )
    parser.set_defaults(run=demo)


def demo(args: argparse.Namespace) -> None:
    args.corpus_dir = run.shared_corpus("an4")
    args.corpus = "an4" if args.corpus_dir else "synthetic"
    if args.corpus_dir:
        print(
            f"Using real speech: AN4, from {args.corpus_dir}. Its test set is too small to rank "
            "systems; set ICEFALL_TS_DATA to nothing for the synthetic demo, which can",
            file=sys.stderr,
        )
    else:
        print("Using synthetic speech: ICEFALL_TS_DATA holds no corpora/an4", file=sys.stderr)
        args.config = args.config or _demo_settings(args)
    run.run(args)


def _demo_settings(args: argparse.Namespace) -> list[Path]:
    """A new experiment gets its own copy of the demo's settings. One begun without goes on so."""
    run.require_extra(args)
    from icefall_ts.formats.files import write_bytes
    from icefall_ts.recipe.settings.shipped import CONF

    folder = run.experiment_folder(args)
    own, shipped = folder / _SETTINGS, CONF / "synthetic" / _SETTINGS
    if own.exists():
        return [own]
    if (folder / "corpus").exists():
        return []
    if args.show_settings:
        return [shipped]
    folder.mkdir(parents=True, exist_ok=True)
    write_bytes(own, shipped.read_bytes())
    return [own]
