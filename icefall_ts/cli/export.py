"""icefall-ts export and transcribe: a trained system, put to use."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import TimedWord, format_ctm
from icefall_ts.formats.files import write_text
from icefall_ts.formats.subtitles import format_srt, format_vtt

_FORMATS = {
    "ctm": "print times and confidences, as CTM",
    "srt": "print SubRip subtitles",
    "vtt": "print WebVTT subtitles",
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "export",
        help="write a trained system as ONNX and TorchScript, with its decoding graph",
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
    parser.add_argument(
        "--onnx",
        action=argparse.BooleanOptionalAction,
        help="insist on ONNX, or leave it out (default: write it if the extra `onnx` is installed)",
    )
    parser.add_argument(
        "--sherpa",
        action=argparse.BooleanOptionalAction,
        help="insist on MODEL_DIR/sherpa, for sherpa-onnx, or leave it out (default: as ONNX)",
    )
    parser.set_defaults(run=_export)

    parser = commands.add_parser(
        "transcribe",
        help="print the words of audio files",
        description="Print `name word word ...` for each audio file, at any sample rate.",
    )
    parser.add_argument("model_dir", metavar="MODEL_DIR", type=Path, help="of `icefall-ts export`")
    parser.add_argument("audio", metavar="AUDIO", type=Path, nargs="+", help="WAV, FLAC, MP3, ...")
    formats = parser.add_mutually_exclusive_group()
    for name, summary in _FORMATS.items():
        formats.add_argument(
            f"--{name}", dest="format", action="store_const", const=name, help=summary
        )
    parser.add_argument(
        "--output-dir",
        type=Path,
        metavar="DIR",
        help="write a file there for each recording, in place of printing",
    )
    parser.add_argument("--channel", type=int, metavar="N", help="from 0 (default: mix them all)")
    parser.add_argument(
        "--same-speaker",
        action="store_true",
        help="normalise the files together, which helps with short ones",
    )
    parser.add_argument(
        "--keep-silence", action="store_true", help="cut no silence out, as in the experiment"
    )
    parser.add_argument(
        "--runtime",
        choices=("auto", "onnx", "torchscript"),
        default="auto",
        help="what runs the network (default: ONNX, if the model and onnxruntime are there)",
    )
    parser.set_defaults(run=_transcribe, format="txt")


def _export(args: argparse.Namespace) -> None:
    from icefall_ts.recipe import export_system

    export_system(args.exp_dir, args.model_dir, args.system, args.network, args.onnx, args.sherpa)
    print(f"Wrote {args.system} to {args.model_dir}")


def _transcribe(args: argparse.Namespace) -> int:
    stem, uses = Counter(path.stem for path in args.audio).most_common(1)[0]
    if args.output_dir and uses > 1:
        raise InputError(
            f"{uses} files would be written to {args.output_dir / stem}.{args.format}; "
            "transcribe them into different folders"
        )
    if args.format in ("srt", "vtt") and len(args.audio) > 1 and not args.output_dir:
        raise InputError("each recording needs a file of subtitles to itself; add --output-dir DIR")

    from icefall_ts.recipe import Recogniser

    recogniser, failed = Recogniser(args.model_dir, args.runtime, args.keep_silence), 0
    results = recogniser.transcribe_each(args.audio, args.channel, args.same_speaker)
    for path, result in zip(args.audio, results):
        if isinstance(result, InputError):
            print(f"icefall-ts: error: {result}", file=sys.stderr)
            failed += 1
            continue
        name = os.fsencode(path if uses > 1 else path.stem).decode(errors="replace")
        text = _formatted("_".join(name.split()), result, args.format)
        if args.output_dir:
            write_text(args.output_dir / f"{path.stem}.{args.format}", text)
        else:
            print(text, end="", flush=True)
    if failed and len(args.audio) > 1:
        print(f"icefall-ts: {failed} of {len(args.audio)} files failed", file=sys.stderr)
    return 1 if failed else 0


def _formatted(name: str, words: Sequence[TimedWord], kind: str) -> str:
    if kind == "ctm":
        return format_ctm({name: words})
    if kind == "srt":
        return format_srt(words)
    if kind == "vtt":
        return format_vtt(words)
    return " ".join([name, *(word.word for word in words)]) + "\n"
