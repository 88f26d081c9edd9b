#!/usr/bin/env python3
"""Takes a corpus through icefall's own zipformer_mmi, to a student that sherpa-onnx can run.

It needs k2, and a checkout of icefall in ICEFALL_ROOT, which it does not change. Running it again
resumes. Options that it does not know go to train.py, such as --world-size=4 --use-fp16=true
--max-duration=500.

stages: 1 data, 2 first model, 3 trees, 4 teachers, 5 student, 6 baselines, 7 decoding, 8 export
"""

import argparse
import logging
import shlex
import sys
from dataclasses import replace
from pathlib import Path

from zipformer_steps.code import find_icefall
from zipformer_steps.plan import DATA, DECODING, EXPORT, ROWS, Plan
from zipformer_steps.results import collect_results, format_results
from zipformer_steps.sizes import SIZES

from icefall_ts import InputError, MissingDependencyError
from icefall_ts.errors import require
from icefall_ts.formats.documents import write_json
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.corpora import CORPORA
from icefall_ts.recipe.runner.tasks import locked, run_tasks

_COUNTS = ("first_epochs", "epochs", "teacher_epochs", "num_teachers", "leaves", "vocab_size")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add, stages = parser.add_argument, range(DATA, EXPORT + 1)
    add("corpus", choices=CORPORA, help="lhotse takes any cuts")
    add("--corpus-dir", type=Path, help="as for `icefall-ts run`")
    add("--exp-dir", type=Path, default=Path("exp/zipformer_mmi"), help="default: %(default)s")
    add("--stage", type=int, choices=stages, default=DATA, help="the first that may run")
    add("--stop-stage", type=int, choices=stages, default=EXPORT, help="the last")
    add("--jobs", type=int, default=1, help="tasks at once (default: %(default)s)")
    add("--config", action="append", default=[], help="settings of corpus, lang and lm")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="one such setting")
    add("--size", choices=SIZES, default="full", help="small is for a CPU (default: %(default)s)")
    add("--first-epochs", type=int, help="of the first model (default: by --size)")
    add("--num-epochs", dest="epochs", type=int, help="of the student and its baselines")
    add("--teacher-epochs", type=int, help="of each teacher")
    add("--num-leaves", dest="leaves", type=int, help="of each teacher's tree")
    add("--vocab-size", type=int, help="of the row stock-bpe")
    add("--num-teachers", type=int, help="each has a tree of its own")
    add("--num-seeds", type=int, default=1, help="of the student and its baseline (default: 1)")
    add(
        "--rows",
        nargs="+",
        choices=ROWS,
        default=["stock", "baseline", "student", "ensemble"],
        metavar="ROW",
        help=f"of {', '.join(ROWS)} (default: %(default)s)",
    )
    add(
        "--trial",
        action="append",
        default=[],
        metavar="'ROW --FLAG=VALUE ...'",
        help="train a row with these flags; of several trials, dev chooses",
    )
    return parser


def read_trials(given: list[str]) -> dict[str, list[list[str]]]:
    trials: dict[str, list[list[str]]] = {}
    for text in given:
        row, *flags = shlex.split(text) or [""]
        is_trained = row in ROWS and row not in ("teacher", "ensemble")
        if not is_trained or not all(f[:2] == "--" and "=" in f and "/" not in f for f in flags):
            raise InputError(
                f"--trial {text!r}: expected a row that trains, then flags such as --boost=0.1"
            )
        trials.setdefault(row, []).append(flags)
    return trials


def run(args: argparse.Namespace, flags: list[str]) -> None:
    counts = {name: getattr(args, name) for name in _COUNTS if getattr(args, name) is not None}
    if args.num_teachers == 1 or min(args.jobs, args.num_seeds, *counts.values()) < 1:
        raise InputError("--num-teachers must be at least 2, and every other number at least 1")
    if args.stage > args.stop_stage:
        raise InputError(f"no stage lies from {args.stage} to {args.stop_stage}")
    icefall, root = find_icefall(), args.exp_dir.resolve()
    if args.stop_stage >= EXPORT and "student" in args.rows:
        for package in ("onnx", "onnxruntime"):
            require(
                package, "Install it by pip install 'icefall_ts[onnx]', or give --stop-stage 7."
            )
    plan = Plan(
        root,
        args.corpus,
        args.corpus_dir,
        load_settings(args.corpus, args.config, args.set),
        icefall,
        replace(SIZES[args.size], **counts),
        args.num_seeds,
        read_trials(args.trial),
        flags,
    )
    tasks = plan.tasks(args.rows, args.stop_stage)
    with locked(root):
        run_tasks(root, tasks, args.stage, args.jobs, outdates=[root / "results.json"])
        if args.stop_stage >= DECODING:
            results = collect_results(root, {r: plan.seeds[r] for r in ROWS if r in args.rows})
            write_json(root / "results.json", results)
            print(format_results(results))


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        run(*build_parser().parse_known_args())
    except (InputError, MissingDependencyError, OSError) as error:
        sys.exit(f"error: {error}")
