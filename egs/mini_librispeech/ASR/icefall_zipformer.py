#!/usr/bin/env python3
"""Trains icefall's own zipformer_mmi on Mini LibriSpeech: as it is, with our LF-MMI, and as the
student of several such models. It serves experiments that it began; start new ones by
zipformer_mmi.sh.

It needs k2, and a checkout of icefall in ICEFALL_ROOT, which it does not change. Running it again
resumes. Options that it does not know go to icefall's train.py, such as --world-size=4
--use-fp16=true --max-duration=500.

stages: 1 data, 2 stock icefall and the teachers, 3 the student, 4 dev, 5 test, 6 times
"""

import argparse
import importlib
import logging
import os
import sys
from dataclasses import replace
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[3]))  # For egs.shared.

from icefall_steps.plan import DATA, DEV, TEST, TIMES, ZipformerPlan
from icefall_steps.results import collect_results, format_results
from icefall_steps.scratch import RECIPE
from icefall_steps.sizes import SIZES, Size

from icefall_ts import InputError
from icefall_ts.formats.documents import write_json
from icefall_ts.recipe.runner.tasks import locked, run_tasks


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--corpus-dir", type=Path, required=True, help="in either layout of README.md")
    add("--exp-dir", type=Path, default=Path("exp/zipformer_mmi"), help="default: %(default)s")
    add("--size", choices=SIZES, default="small", help="full is icefall's network, for GPUs")
    add("--num-epochs", dest="epochs", type=int, help="of every system (default: by --size)")
    add("--start-epochs", type=int, help="the first so many: no SpecAugment, once for each seed")
    add("--avg", dest="average", type=int, help="the final model is the mean of so many epochs")
    add("--teacher-epochs", type=int, help="default: --num-epochs if given, or else by --size")
    add(
        "--teacher-avg",
        dest="teacher_average",
        type=int,
        help="default: --avg, if --num-epochs is given",
    )
    add("--vocab-size", type=int, help="BPE units")
    add("--teachers", type=int, default=3, help="default: %(default)s")
    add("--stop-stage", type=int, choices=range(DATA, TIMES + 1), default=TIMES)
    add("--jobs", type=int, default=1, help="systems at once (default: %(default)s)")
    return parser


def find_icefall() -> Path:
    root = Path(os.environ.get("ICEFALL_ROOT", "")).resolve()
    if not (root / RECIPE / "train.py").is_file():
        raise InputError(f"ICEFALL_ROOT must name a checkout of icefall; {root} has no {RECIPE}")
    sys.path.insert(0, str(root))
    try:
        importlib.import_module("icefall")
    except (ImportError, OSError) as error:
        raise InputError(
            f"icefall cannot be imported: {error}. `make .venv-k2/ready` builds an environment "
            "with k2 and all else that it needs"
        ) from error
    return root


def chosen_size(args: argparse.Namespace) -> Size:
    given = {n: getattr(args, n) for n in ("epochs", "start_epochs", "average", "vocab_size")}
    size = replace(SIZES[args.size], **{n: v for n, v in given.items() if v is not None})
    if args.epochs is not None:
        size = replace(size, teacher_epochs=size.epochs, teacher_average=size.average)
    given = {n: getattr(args, n) for n in ("teacher_epochs", "teacher_average")}
    size = replace(size, **{n: v for n, v in given.items() if v is not None})

    if size.teacher_epochs < size.epochs:
        raise InputError(
            f"--teacher-epochs {size.teacher_epochs} must be at least --num-epochs {size.epochs}"
        )
    for average_flag, average, epochs_flag, epochs in (
        ("--avg", size.average, "--num-epochs", size.epochs),
        ("--teacher-avg", size.teacher_average, "--teacher-epochs", size.teacher_epochs),
    ):
        if size.start_epochs < 0 or not 0 < average <= epochs - max(size.start_epochs, 1):
            raise InputError(
                f"{average_flag} {average} must be at least 1, and fit into {epochs_flag} {epochs} "
                f"after the first epoch and after --start-epochs {size.start_epochs}"
            )
    return size


def run(args: argparse.Namespace, flags: list[str]) -> None:
    if args.teachers < 2 or args.jobs < 1:
        raise InputError("--teachers must be at least 2, and --jobs at least 1")
    if not args.corpus_dir.is_dir():
        raise InputError(f"{args.corpus_dir}: there is no such folder; `run.sh` downloads one")
    root, size = args.exp_dir.resolve(), chosen_size(args)
    plan = ZipformerPlan(
        root, args.corpus_dir.resolve(), find_icefall(), size, args.teachers, flags
    )
    with locked(root):
        # Times are taken last and one by one, so that nothing else is running.
        for last, jobs in ((min(args.stop_stage, TEST), args.jobs), (args.stop_stage, 1)):
            tasks = [task for task in plan.tasks if task.stage <= last]
            run_tasks(root, tasks, jobs=jobs, outdates=[root / "results.json"])
        if args.stop_stage >= DEV:
            splits = ["dev", "test"] if args.stop_stage >= TEST else ["dev"]
            results = collect_results(root, plan.systems, splits, args.stop_stage == TIMES)
            write_json(root / "results.json", results)
            print(format_results(results))


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        run(*build_parser().parse_known_args())
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
