"""The command assess, which says what a student of some checkpoints stands to gain."""

import argparse
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "assess", help="score teachers and their combination on dev, before a student is trained"
    )
    add = parser.add_argument
    add("checkpoints", metavar="CHECKPOINT", type=Path, nargs="+", help="of one icefall recipe")
    add("--cuts", type=Path, required=True, help="the dev set: a lhotse manifest or a Shar folder")
    add("--recipe-dir", type=Path, help="holds train.py (default: two above the first checkpoint)")
    add("-o", "--output", metavar="DIR", type=Path, help="also write each system's words there")
    add("--device", help="default: a GPU, if there is one")
    add("--max-duration", type=float, default=200.0, help="seconds a batch (default: %(default)s)")

    add = parser.add_argument_group("CTC and transducer models").add_argument
    add("--tokens", type=Path, help="a BPE model or tokens.txt (default: the first checkpoint's)")
    add("--teacher-head", choices=("ctc", "transducer", "attention"), help="if they have several")

    group = parser.add_argument_group("LF-MMI models")
    group.add_argument("--lang-dir", type=Path, help="default: the one that a checkpoint names")
    add = group.add_mutually_exclusive_group().add_argument
    add("--lm", type=Path, metavar="ARPA", help="a word n-gram")
    add("--graph", type=Path, help="what `icefall-ts graph` wrote for all their trees, in order")
    parser.set_defaults(run=_assess)


def _assess(args: argparse.Namespace) -> None:
    import torch

    from icefall_ts.formats import write_transcripts
    from icefall_ts.plugin.advice import format_assessment
    from icefall_ts.plugin.assessment import DevSet, assess_on_a_graph, assess_on_tokens

    has_graph = args.lm or args.graph
    if has_graph and (args.tokens or args.teacher_head):
        raise InputError("--tokens and --teacher-head do not go with --lm or --graph")
    if args.lang_dir and not has_graph:
        raise InputError("--lang-dir goes only with --lm or --graph; give --tokens")
    device = args.device or ("cuda" if torch.cuda.is_available() else "cpu")
    paths, dev = args.checkpoints, DevSet(args.cuts, device, args.max_duration)
    recipe_dir = args.recipe_dir or paths[0].absolute().parent.parent
    if has_graph:
        found = assess_on_a_graph(paths, dev, recipe_dir, args.lm, args.graph, args.lang_dir)
    else:
        found = assess_on_tokens(paths, dev, recipe_dir, args.tokens, args.teacher_head)
    if args.output:
        for kind, systems in (("teacher", found.teachers), ("together", found.combinations)):
            for number, system in enumerate(systems, start=1):
                write_transcripts(args.output / f"{kind}-{number}.txt", system.words)
    print(format_assessment(found))
