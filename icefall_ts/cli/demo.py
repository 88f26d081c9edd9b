"""icefall-ts demo: the standard experiment on whatever speech is at hand."""

import argparse
import sys
from typing import Any

from icefall_ts.cli import run


def register(commands: Any) -> None:
    parser = run.add_experiment_parser(
        commands, "demo", "distil four teachers with different trees into one student, on a CPU"
    )
    parser.description = (
        f"{parser.description}\n\nIt uses real speech if $ICEFALL_TS_DATA/corpora/an4 exists. "
        "Otherwise it speaks a corpus\nof its own with eSpeak NG. It needs no network."
    )
    parser.set_defaults(run=demo)


def demo(args: argparse.Namespace) -> None:
    args.corpus_dir = run.shared_corpus("an4")
    args.corpus = "an4" if args.corpus_dir else "synthetic"
    if args.corpus_dir:
        print(f"Using real speech: AN4, from {args.corpus_dir}", file=sys.stderr)
    else:
        print("Using synthetic speech: ICEFALL_TS_DATA holds no corpora/an4", file=sys.stderr)
    run.run(args)
