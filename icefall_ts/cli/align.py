"""The commands align and frame-scores, which run a model of an icefall recipe over a corpus."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from icefall_ts.cli.options import CONTEXT_WIDTHS, TOPOLOGIES
from icefall_ts.launch import local_rank

if TYPE_CHECKING:
    from icefall_ts.plugin.passes import CorpusPass

_OTHERS_AT_WORK = "this rank's shards are done; the last rank to finish completes the folder"


def register(commands: Any) -> None:
    align = commands.add_parser(
        "align", help="align a corpus by an icefall LF-MMI model, and gather statistics for trees"
    )
    _add_options(align)
    align.add_argument(
        "--context", choices=CONTEXT_WIDTHS, default="left-biphone", help="default: %(default)s"
    )
    align.set_defaults(run=_align)

    scores = commands.add_parser(
        "frame-scores", help="store an icefall LF-MMI model's scores, for `decode` and `overlap`"
    )
    _add_options(scores)
    scores.set_defaults(run=_frame_scores)


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", type=Path, help="an epoch-N.pt or a pretrained.pt")
    add("cuts", metavar="CUTS", type=Path, help="a lhotse manifest or a Shar folder")
    add("-o", "--output", metavar="DIR", type=Path, required=True, help="a rerun resumes there")
    add("--recipe-dir", type=Path, help="holds train.py (default: two above the checkpoint)")
    add("--lang-dir", type=Path, help="default: the one that the checkpoint names")
    add("--topology", choices=TOPOLOGIES, help="only for a checkpoint that does not record it")
    add("--tree", type=Path, help="only for a checkpoint that does not record it")
    add("--device", help="default: this rank's GPU, if there is one")
    add("--shard-size", type=int, default=1000, help="cuts a shard (default: %(default)s)")
    add("--max-duration", type=float, default=200.0, help="seconds a batch (default: %(default)s)")


def _corpus_pass(args: argparse.Namespace) -> "CorpusPass":
    import torch

    from icefall_ts.plugin.passes import CorpusPass
    from icefall_ts.plugin.recipe_model import RecipeModel

    trained = RecipeModel.load(
        args.checkpoint, args.recipe_dir, args.lang_dir, args.topology, args.tree
    )
    device = args.device or "cpu"
    if not args.device and torch.cuda.is_available():
        device = f"cuda:{local_rank() % torch.cuda.device_count()}"
    return CorpusPass(trained, args.cuts, device, args.shard_size, args.max_duration)


def _align(args: argparse.Namespace) -> None:
    from icefall_ts.plugin.passes import STATS

    stats = _corpus_pass(args).store_alignments(args.output, CONTEXT_WIDTHS[args.context])
    print(_OTHERS_AT_WORK if stats is None else f"{args.output / STATS}: {stats}")


def _frame_scores(args: argparse.Namespace) -> None:
    count = _corpus_pass(args).store_scores(args.output)
    print(_OTHERS_AT_WORK if count is None else f"{args.output}: the scores of {count} cuts")
