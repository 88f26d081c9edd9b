"""icefall-ts targets: store an ensemble's targets with a corpus."""

import argparse
import functools
import importlib
import json
import logging
import math
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from icefall_ts.cli.options import TOPOLOGIES, load_trees, numbers
from icefall_ts.errors import InputError
from icefall_ts.launch import local_rank, rank_and_size

logger = logging.getLogger(__name__)

_PADDING = math.log(1e-10)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "targets",
        help="run teachers over a CutSet once and store their targets",
        description="Writes OUT_DIR/cuts.jsonl.gz. Run it again to resume; under torchrun or "
        "srun, each rank makes its share of the shards.",
    )
    parser.set_defaults(run=_targets)
    parser.add_argument("cuts", metavar="CUTS", help="a lhotse CutSet, or a Shar folder")
    parser.add_argument(
        "out_dir", metavar="OUT_DIR", help="the folder for the targets and their manifests"
    )
    parser.add_argument(
        "--criterion",
        choices=("sequence-kl", "token-kl"),
        default="sequence-kl",
        help="the student's (default: %(default)s)",
    )

    add = parser.add_argument_group("teachers").add_argument
    add(
        "--teachers",
        metavar="FILE",
        nargs="+",
        help="checkpoints, or TorchScript, ONNX or torch.export files",
    )
    add("--teacher-trees", metavar="TREE", nargs="+", help="one each: a file, or `monophone`")
    add("--weights", metavar="W,W,...", type=numbers, help="one each (default: equal)")
    add(
        "--combine",
        choices=("sum", "product"),
        default="sum",
        help="of the teachers' posteriors (default: %(default)s)",
    )
    add("--adapter", nargs="+", default=["plain"], help="such as conformer_mmi; one, or one each")
    add(
        "--make-model",
        metavar="MODULE:FUNCTION",
        nargs="+",
        help="builds a checkpoint's model, from no arguments",
    )
    add("--retime", action="store_true", help="warp the others to the first one's timing")
    add("--fbank", metavar="BINS", type=int, help="compute their features from the audio")
    add(
        "--sample-rate",
        metavar="HZ",
        type=int,
        help="of their training, for --fbank (default: what they declare, or the cuts')",
    )
    add("--padding", type=float, default=_PADDING, help="of features (default: lhotse's)")

    add = parser.add_argument_group("the student's graph, as in its loss").add_argument
    add("--lang-dir", help="the student's lang directory")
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
    add("--temperature", type=float, default=1.0, help="as in the loss (default: %(default)s)")
    add("--subsampling-factor", type=int, help="refuse teachers at another frame rate")

    add = parser.add_argument_group("token KL").add_argument
    add(
        "--bpe-model",
        metavar="FILE",
        help="spells transcripts (default: as icefall's recipes do with --lang-dir)",
    )
    add("--tokenize", metavar="MODULE:FUNCTION", help="turns a transcript into token ids")
    add(
        "--head",
        nargs="+",
        choices=("ctc", "transducer", "attention"),
        help="of icefall's models; one, or one each",
    )
    add("--pretrained", metavar="NAME", nargs="+", help="Hugging Face models, after --teachers")
    add("--language", help="of --pretrained (default: the model's, the cut's, or detected)")
    add("--blank", type=int, default=0, help="its id (default: %(default)s)")

    add = parser.add_argument_group("storage and running").add_argument
    add("--keep-mass", type=float, default=0.99, help="of each frame (default: %(default)s)")
    add("--max-outputs", type=int, help="of each frame (default: no limit)")
    add("--shard-size", type=int, default=500, help="cuts (default: %(default)s)")
    add("--max-duration", type=float, default=200.0, help="seconds a batch (default: %(default)s)")
    add("--no-copy", action="store_true", help="do not copy Shar's audio and features to OUT_DIR")
    add("--device", help="default: this rank's GPU, if there is one")
    add("--json", action="store_true", help="print the report as JSON")


# Options that would be ignored for the other criterion, and their defaults.
_ONLY_FOR: dict[str, dict[str, Any]] = {
    "token-kl": {
        "head": None,
        "pretrained": None,
        "bpe_model": None,
        "tokenize": None,
        "language": None,
        "blank": 0,
    },
    "sequence-kl": {
        "teacher_trees": None,
        "retime": False,
        "topology": "ctc",
        "tree": "monophone",
        "acoustic_scale": 1.0,
        "graph_scale": 1.0,
        "leaky_hmm": 0.0,
    },
}


def _targets(args: argparse.Namespace) -> None:
    from icefall_ts.teachers import Filterbanks, generate_targets

    for criterion, defaults in _ONLY_FOR.items():
        for name, default in defaults.items():
            if criterion != args.criterion and getattr(args, name) != default:
                raise InputError(f"--{name.replace('_', '-')} is for --criterion {criterion}")
    if not (args.teachers or args.pretrained):
        raise InputError("name the teachers, with --teachers FILE ...")
    options = _options(args, "keep_mass max_outputs shard_size max_duration padding")
    _warn_of_idle_options(args)
    if args.fbank is not None:
        options["features"] = Filterbanks(args.fbank, args.sample_rate)
    if args.criterion == "token-kl":
        options["tokenize"] = _tokenizer(args)
        teachers, loss = _for_token_kl(args)
    else:
        teachers, loss = _for_sequence_kl(args)
    report = generate_targets(
        args.cuts, teachers, loss, args.out_dir, copy_data=not args.no_copy, **options
    )
    if args.json:
        rates = {"mass_kept": report.mass_kept, "bytes_per_hour": report.bytes_per_hour}
        print(json.dumps(asdict(report) | rates, default=str))
    elif report.manifest is None:
        print(f"rank {rank_and_size()[0]} is done; the last to finish writes the manifest")
    else:
        print(f"{report.manifest}: {report}")


def _warn_of_idle_options(args: argparse.Namespace) -> None:
    for_features = "is for --teachers; --pretrained models compute their own features"
    idle = [
        (args.language and not args.pretrained, "--language is for --pretrained"),
        (args.sample_rate and args.fbank is None, "--sample-rate is for --fbank"),
        (args.fbank and not args.teachers, f"--fbank {for_features}"),
        (args.padding != _PADDING and not args.teachers, f"--padding {for_features}"),
        (args.make_model and not args.teachers, "--make-model is for --teachers"),
        (args.head and not args.teachers, "--head is for --teachers"),
        (
            args.adapter != ["plain"] and (args.head or not args.teachers),
            "--adapter is for --teachers without --head",
        ),
        (
            args.subsampling_factor and args.criterion == "token-kl",
            "--subsampling-factor is for --criterion sequence-kl",
        ),
        (args.bpe_model and args.tokenize, "--bpe-model gives way to --tokenize"),
    ]
    for is_idle, reason in idle:
        if is_idle:
            logger.warning("An option has no effect: %s", reason)


def _options(args: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}


def _one_or_each(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values or None


def _makers(args: argparse.Namespace) -> Any:
    return _one_or_each([_function("--make-model", name) for name in args.make_model or []])


def _for_sequence_kl(args: argparse.Namespace) -> tuple[Any, Any]:
    """The teachers and the loss."""
    from icefall_ts.compile import MmiTrainingGraphCompiler
    from icefall_ts.losses import SequenceKLLoss
    from icefall_ts.teachers import Retiming, TeacherEnsemble

    if args.lang_dir is None:
        raise InputError("the targets of sequence KL need the student's --lang-dir")
    tree, *trees = load_trees([args.tree, *(args.teacher_trees or ())])
    compiler = MmiTrainingGraphCompiler(args.lang_dir, tree=tree, **_options(args, "oov topology"))
    scales = _options(args, "weights combine acoustic_scale graph_scale leaky_hmm temperature")
    loss = SequenceKLLoss(compiler, trees or None, **scales)
    retime = Retiming("first", compiler, trees or None) if args.retime else None
    adapters = _one_or_each(args.adapter)
    ensemble = TeacherEnsemble(
        args.teachers, adapters, _makers(args), args.subsampling_factor, retime
    )
    return ensemble.to(_device(args.device)), loss


def _for_token_kl(args: argparse.Namespace) -> tuple[Any, Any]:
    """The teachers and the loss."""
    from icefall_ts.losses import TokenKLLoss
    from icefall_ts.teachers import PretrainedTeacher, TeacherEnsemble, TokenTeachers

    loss = TokenKLLoss(**_options(args, "weights combine temperature blank"))
    teachers: list[Any] = []
    if args.teachers and args.head:
        heads = _one_or_each(args.head)
        teachers.append(TokenTeachers(args.teachers, heads, _makers(args), args.blank))
    elif args.teachers:
        teachers.append(TeacherEnsemble(args.teachers, _one_or_each(args.adapter), _makers(args)))
    for name in args.pretrained or ():
        if args.lang_dir is None:
            raise InputError("--pretrained needs --lang-dir, for the student's tokens.txt")
        tokens = Path(args.lang_dir, "tokens.txt")
        teachers.append(PretrainedTeacher(name, tokens, args.blank, args.language))
    return [each.to(_device(args.device)) for each in teachers], loss


def _tokenizer(args: argparse.Namespace) -> Callable[[str], list[int]] | None:
    from icefall_ts.compile.tokenizer import bpe_tokenizer, lang_tokenizer

    if args.tokenize:
        return _function("--tokenize", args.tokenize)
    if args.bpe_model:
        return bpe_tokenizer(args.bpe_model)
    if args.lang_dir is None:
        return None
    # Cuts with no transcripts need no more of the directory than its tokens.
    tokenizer = functools.cache(lambda: lang_tokenizer(args.lang_dir, args.oov))
    return lambda text: tokenizer()(text)


def _device(name: str | None) -> Any:
    import torch

    if name is None and torch.cuda.is_available():
        # Slurm may show each task only its own GPU.
        name = f"cuda:{local_rank() if torch.cuda.device_count() > 1 else 0}"
    try:
        return torch.zeros(1, device=name or "cpu").device
    except (AssertionError, RuntimeError) as error:
        raise InputError(f"device {name!r} cannot be used: {error}") from error


def _function(flag: str, name: str) -> Callable[..., Any]:
    """MODULE:FUNCTION. The module may be in the current directory, as a recipe's files are."""
    module, _, function = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), function)
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise InputError(f"{flag} {name}: expected MODULE:FUNCTION; {error}") from error
