"""icefall-ts targets: store an ensemble's targets with a corpus."""

import argparse
import importlib
import json
import math
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from icefall_ts.cli.options import TOPOLOGIES, load_trees, numbers
from icefall_ts.errors import InputError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "targets",
        help="run teachers over a CutSet once and store their targets",
        description="Writes OUT_DIR/cuts.jsonl.gz. Run it again to resume; under torchrun, each "
        "rank makes its share of the shards.",
    )
    parser.set_defaults(run=_targets)
    parser.add_argument("cuts", metavar="CUTS", help="a lhotse CutSet with features")
    parser.add_argument(
        "out_dir", metavar="OUT_DIR", help="the folder for the targets and their manifests"
    )

    add = parser.add_argument_group("teachers").add_argument
    add("--teachers", metavar="FILE", nargs="+", required=True, help="TorchScript or checkpoints")
    add("--teacher-trees", metavar="TREE", nargs="+", help="one each: a file, or `monophone`")
    add("--weights", metavar="W,W,...", type=numbers, help="one each (default: equal)")
    add(
        "--combine",
        choices=("sum", "product"),
        default="sum",
        help="of the teachers' posteriors (default: %(default)s)",
    )
    add("--adapter", nargs="+", default=["plain"], help="such as conformer_mmi; one, or one each")
    add("--make-model", metavar="MODULE:FUNCTION", nargs="+", help="builds a checkpoint's model")
    add("--padding", type=float, default=math.log(1e-10), help="of features (default: lhotse's)")

    add = parser.add_argument_group("the student's graph, as in its loss").add_argument
    add("--lang-dir", required=True, help="the student's lang directory")
    add("--oov", default="<UNK>", help="stands for unknown words (default: %(default)s)")
    add(
        "--topology",
        choices=TOPOLOGIES,
        default="ctc",
        help="of the student and the teachers (default: %(default)s)",
    )
    add("--tree", default="monophone", help="a tree file, or `monophone` (the default)")
    for flag, default in (("--acoustic-scale", 1.0), ("--graph-scale", 1.0), ("--leaky-hmm", 0.0)):
        add(flag, type=float, default=default, metavar="X", help="default: %(default)s")
    add("--temperature", type=float, default=1.0, help="divides both scales (default: %(default)s)")
    add("--subsampling-factor", type=int, help="refuse teachers at another frame rate")

    add = parser.add_argument_group("storage and running").add_argument
    add("--keep-mass", type=float, default=0.99, help="of each frame (default: %(default)s)")
    add("--max-outputs", type=int, default=64, help="of each frame (default: %(default)s)")
    add("--shard-size", type=int, default=500, help="cuts (default: %(default)s)")
    add("--max-duration", type=float, default=200.0, help="seconds a batch (default: %(default)s)")
    add("--device", help="default: this rank's GPU, if there is one")
    add("--json", action="store_true", help="print the report as JSON")


def _targets(args: argparse.Namespace) -> None:
    from icefall_ts.compile import MmiTrainingGraphCompiler
    from icefall_ts.losses import SequenceKLLoss
    from icefall_ts.teachers import TeacherEnsemble, generate_targets

    def options(names: str) -> dict[str, Any]:
        return {name: getattr(args, name) for name in names.split()}

    def one_or_each(values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else values or None

    tree, *trees = load_trees([args.tree, *(args.teacher_trees or ())])
    compiler = MmiTrainingGraphCompiler(args.lang_dir, tree=tree, **options("oov topology"))
    scales = options("weights combine acoustic_scale graph_scale leaky_hmm temperature")
    makers = one_or_each([_function(name) for name in args.make_model or []])
    adapters = one_or_each(args.adapter)
    ensemble = TeacherEnsemble(args.teachers, adapters, makers, args.subsampling_factor)
    report = generate_targets(
        args.cuts,
        ensemble.to(_device(args.device)),
        SequenceKLLoss(compiler, trees or None, **scales),
        args.out_dir,
        **options("keep_mass max_outputs shard_size max_duration padding"),
    )
    if args.json:
        rates = {"mass_kept": report.mass_kept, "bytes_per_hour": report.bytes_per_hour}
        print(json.dumps(asdict(report) | rates, default=str))
    elif report.manifest is None:
        print(f"rank {os.environ['RANK']} is done; the last to finish writes the manifest")
    else:
        print(f"{report.manifest}: {report}")


def _device(name: str | None) -> Any:
    import torch

    if name is None:
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).device
    except (AssertionError, RuntimeError) as error:
        raise InputError(f"device {name!r} cannot be used: {error}") from error


def _function(name: str) -> Callable[[], Any]:
    """MODULE:FUNCTION. The module may be in the current directory, as a recipe's files are."""
    module, _, function = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), function)
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise InputError(f"--make-model {name}: expected MODULE:FUNCTION; {error}") from error
