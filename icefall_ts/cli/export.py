"""icefall-ts export and transcribe: a trained system, put to use."""

import argparse
from pathlib import Path
from typing import Any

from icefall_ts.formats.ctm import format_ctm


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="write a trained system as TorchScript, with its decoding graph",
        description="Write a system that has decoded dev as a folder for `icefall-ts transcribe`.",
    )
    parser.add_argument("exp_dir", metavar="EXP_DIR", type=Path, help="of `icefall-ts run`")
    parser.add_argument("model_dir", metavar="MODEL_DIR", type=Path, help="the folder to write")
    parser.add_argument("--system", default="student", metavar="NAME", help="default: student")
    parser.add_argument(
        "--network",
        default="",
        metavar="MODULE:CLASS",
        help="the class to import, if the system's network is your own",
    )
    parser.set_defaults(run=_export)

    parser = commands.add_parser(
        "transcribe",
        help="print the words of audio files",
        description="Print `name word word ...` for each audio file, at any sample rate.",
    )
    parser.add_argument("model_dir", metavar="MODEL_DIR", type=Path, help="of `icefall-ts export`")
    parser.add_argument("audio", metavar="AUDIO", type=Path, nargs="+", help="WAV, FLAC, MP3, ...")
    parser.add_argument("--ctm", action="store_true", help="print times and confidences, as CTM")
    parser.add_argument("--channel", type=int, metavar="N", help="from 0 (default: mix them all)")
    parser.add_argument(
        "--same-speaker",
        action="store_true",
        help="normalise the files together, which helps with short ones",
    )
    parser.set_defaults(run=_transcribe)


def _export(args: argparse.Namespace) -> None:
    from icefall_ts.recipe import export_system

    export_system(args.exp_dir, args.model_dir, args.system, args.network)
    print(f"Wrote {args.system} to {args.model_dir}")


def _transcribe(args: argparse.Namespace) -> None:
    from icefall_ts.recipe import Recogniser

    names = [path.stem for path in args.audio]
    if len(set(names)) < len(names):
        names = list(map(str, args.audio))
    results = Recogniser(args.model_dir).transcribe(args.audio, args.channel, args.same_speaker)
    for name, words in zip(("_".join(name.split()) for name in names), results):
        if args.ctm:
            print(format_ctm({name: words}), end="", flush=True)
        else:
            print(name, *(word.word for word in words), flush=True)
