"""The command line of an experiment, and its run."""

import argparse
import logging
import shlex
import sys
from dataclasses import fields, replace
from pathlib import Path

from icefall_ts import InputError, MissingDependencyError
from icefall_ts.errors import require
from icefall_ts.formats.documents import write_json
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.corpora import CORPORA
from icefall_ts.recipe.runner.tasks import locked, run_tasks
from zipformer_steps.base_plan import DATA, DECODING, EXPORT, BasePlan
from zipformer_steps.code import find_icefall
from zipformer_steps.results import collect_results, format_results
from zipformer_steps.sizes import Size


def build_parser(
    description: str, kind: type[BasePlan], recipe: str, rows: list[str]
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add, stages = parser.add_argument, range(DATA, EXPORT + 1)
    add("corpus", choices=CORPORA, help="lhotse takes any cuts")
    add("--corpus-dir", type=Path, help="as for `icefall-ts run`")
    add("--exp-dir", type=Path, default=Path("exp", recipe), help="default: %(default)s")
    add("--stage", type=int, choices=stages, default=DATA, help="the first that may run")
    add("--stop-stage", type=int, choices=stages, default=EXPORT, help="the last")
    add("--jobs", type=int, default=1, help="tasks at once (default: %(default)s)")
    add("--config", action="append", default=[], help="settings of corpus, lang and lm")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="one such setting")
    add("--num-epochs", dest="epochs", type=int, help="of a student and its baselines")
    add("--vocab-size", type=int, help="of the rows that have BPE units")
    add(
        "--num-seeds",
        type=int,
        default=1,
        help="of a student and its baseline (default: %(default)s)",
    )
    add(
        "--rows",
        nargs="+",
        choices=kind.ROWS,
        default=rows,
        metavar="ROW",
        help=f"of {', '.join(kind.ROWS)} (default: %(default)s)",
    )
    add(
        "--trial",
        action="append",
        default=[],
        metavar="'ROW --FLAG=VALUE ...'",
        help="train a row with these flags; of several trials, dev chooses",
    )
    return parser


def read_trials(given: list[str], kind: type[BasePlan]) -> dict[str, list[list[str]]]:
    trials: dict[str, list[list[str]]] = {}
    for text in given:
        row, *flags = shlex.split(text) or [""]
        is_trained = row in kind.ROWS and row not in kind.UNTRAINED
        if not is_trained or not all(f[:2] == "--" and "=" in f and "/" not in f for f in flags):
            raise InputError(
                f"--trial {text!r}: expected a row that trains, then flags such as --boost=0.1"
            )
        trials.setdefault(row, []).append(flags)
    return trials


def main(kind: type[BasePlan], size: Size, args: argparse.Namespace, flags: list[str]) -> None:
    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        _run(kind, size, args, flags)
    except (InputError, MissingDependencyError, OSError) as error:
        sys.exit(f"error: {error}")


def _run(kind: type[BasePlan], size: Size, args: argparse.Namespace, flags: list[str]) -> None:
    given = {field.name: getattr(args, field.name, None) for field in fields(size)}
    counts = {name: count for name, count in given.items() if count is not None}
    if min(args.jobs, args.num_seeds, *counts.values()) < 1:
        raise InputError("every number must be at least 1")
    if args.stage > args.stop_stage:
        raise InputError(f"no stage lies from {args.stage} to {args.stop_stage}")
    icefall, root = find_icefall(), args.exp_dir.resolve()
    if args.stop_stage >= EXPORT and "student" in args.rows:
        for package in ("onnx", "onnxruntime"):
            require(
                package, "Install it by pip install 'icefall_ts[onnx]', or give --stop-stage 7."
            )
    plan = kind(
        root,
        args.corpus,
        args.corpus_dir,
        load_settings(args.corpus, args.config, args.set),
        icefall,
        replace(size, **counts),
        args.num_seeds,
        read_trials(args.trial, kind),
        flags,
    )
    tasks = plan.tasks(args.rows, args.stop_stage)
    with locked(root):
        run_tasks(root, tasks, args.stage, args.jobs, outdates=[root / "results.json"])
        if args.stop_stage >= DECODING:
            seeds = {row: plan.seeds[row] for row in kind.ROWS if row in args.rows}
            found = {s: collect_results(root, seeds, kind.COMPARED, s) for s, _ in kind.SEARCHES}
            for search, title in kind.SEARCHES:
                if found[search]["rows"]:
                    print(f"{title}\n\n{format_results(found[search], kind.ROWS)}\n".lstrip())
            write_json(root / "results.json", found.pop("decode") | found)
