"""The options with which `icefall-ts graph` also writes an HLG for sherpa-onnx."""

import argparse
from typing import Any

from icefall_ts.errors import InputError

_SCALES = {
    "lm_scale": (1.0, "weight of the language model and lexicon"),
    "word_penalty": (0.0, "cost of each word"),
    "blank_penalty": (0.0, "cost of each blank"),
}


def add_hlg_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for sherpa-onnx")
    group.add_argument("--fst", metavar="FILE", help="also write an OpenFst HLG")
    group.add_argument("--fst-tokens", metavar="FILE", help="also write a symbol for each output")
    for name, (default, meaning) in _SCALES.items():
        summary = f"in that HLG, the {meaning} (default: {default})"
        group.add_argument("--" + name.replace("_", "-"), type=float, default=default, help=summary)


def check_hlg_options(args: argparse.Namespace) -> None:
    """Raise before the graph is compiled, which may take long."""
    from icefall_ts.deploy.hlg import check_scales

    if not args.fst and any(getattr(args, name) != _SCALES[name][0] for name in _SCALES):
        raise InputError(
            "--lm-scale, --word-penalty and --blank-penalty go with --fst; for our own graph, "
            "give them to `icefall-ts decode`"
        )
    if (args.fst or args.fst_tokens) and len(args.tree or ()) > 1:
        raise InputError("sherpa-onnx runs one model, so --fst and --fst-tokens take one --tree")
    check_scales(args.topology, args.lm_scale, args.word_penalty, args.blank_penalty)


def write_hlg_files(args: argparse.Namespace, graph: Any) -> None:
    from icefall_ts.deploy import write_hlg, write_output_tokens

    if args.fst:
        write_hlg(args.fst, graph, **{name: getattr(args, name) for name in _SCALES})
    if args.fst_tokens:
        write_output_tokens(args.fst_tokens, graph)
