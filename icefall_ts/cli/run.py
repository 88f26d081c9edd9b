"""icefall-ts run: a whole teacher-student experiment on a corpus."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError, require

_STAGES = """stages:
  1  manifests, filterbanks, the lang directory and the language models
  2  a monophone model from random weights, and its alignments
  3  decision trees
  4  the teachers and the baseline, by LF-MMI
  5  the student, by sequence KL
  6  decode dev, and choose the decoding scales on it
  7  decode test; write results.json and report.html

Work that is up to date is skipped, so the same command resumes an interrupted run.
To train on N GPUs: torchrun --nproc_per_node N -m icefall_ts run CORPUS --device cuda"""


def register(commands: Any) -> None:
    parser = add_experiment_parser(
        commands, "run", "train, distil, decode and score the systems of an experiment"
    )
    parser.add_argument(
        "corpus", help="ami, an4, kaldi, lhotse, mgb3, mini_librispeech or synthetic"
    )
    parser.add_argument(
        "--corpus-dir",
        type=Path,
        metavar="DIR",
        help="where the corpus lies (default: $ICEFALL_TS_DATA/corpora/CORPUS)",
    )
    parser.add_argument(
        "--allow-commands",
        action="append_const",
        dest="set",
        const="corpus.allow_commands=true",
        help="run the shell commands that wav.scp or lhotse's recordings give in place of files",
    )
    parser.set_defaults(run=run)


def add_experiment_parser(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    """A sub-command with the options that `run` and `demo` share."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=_STAGES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--exp-dir", type=Path, metavar="DIR", help="where to work (default: exp/CORPUS)")
    add(
        "--config",
        action="append",
        default=[],
        metavar="FILE",
        help="YAML settings, or the name of shipped ones: `published` for the recipe's own, "
        "`stock` for a row by icefall's LF-MMI; repeatable",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change one setting, such as systems.student.combine=product; repeatable",
    )
    add("--show-settings", action="store_true", help="print all settings as YAML, and stop")
    add(
        "--systems",
        type=lambda names: names.split(","),
        default=[],
        metavar="A,B",
        help="build only these systems, and what they need",
    )
    add("--stage", type=int, default=1, metavar="N", help="the first stage that may run")
    add("--stop-stage", type=int, default=7, metavar="N", help="the last stage to run")
    add("--jobs", type=int, metavar="N", help="tasks at once (default: by the cores, at most 5)")
    add("--threads", type=int, default=1, metavar="N", help="threads for each task (default: 1)")
    add("--device", default="cpu", help="where models run, such as cuda:0 (default: cpu)")
    return parser


def shared_corpus(corpus: str) -> Path | None:
    """The folder of a corpus under ICEFALL_TS_DATA, if it is there."""
    root = os.environ.get("ICEFALL_TS_DATA")
    folder = Path(root or "", "corpora", corpus)
    return folder if root and folder.is_dir() else None


def experiment_folder(args: argparse.Namespace) -> Path:
    return args.exp_dir or Path("exp", args.corpus)


def run(args: argparse.Namespace) -> None:
    require_extra(args)
    from icefall_ts.recipe import format_results, load_settings, run_experiment
    from icefall_ts.recipe.config import format_settings, published_hint
    from icefall_ts.recipe.runner import ranks

    settings = load_settings(args.corpus, args.config, args.set)
    hint = published_hint(args.corpus, settings)
    if args.show_settings:
        print(format_settings(settings), end="")
        if hint:
            print(hint, file=sys.stderr)
        return
    exp_dir = experiment_folder(args)
    with ranks.joined(args.device):
        if ranks.rank():
            return ranks.follow(args.threads)
        if ranks.world_size() > 1 and (args.jobs or 1) > 1:
            raise InputError("under torchrun the ranks share one task at a time; leave out --jobs")
        if hint:
            print(hint, flush=True)
        results = run_experiment(
            args.corpus,
            args.corpus_dir or shared_corpus(args.corpus),
            exp_dir,
            settings,
            systems=args.systems,
            stage=args.stage,
            stop_stage=args.stop_stage,
            jobs=_default_jobs(args, ranks.world_size()) if args.jobs is None else args.jobs,
            threads=args.threads,
            device=args.device,
        )
    if results is None:
        print(f"{exp_dir} is up to date as far as stage {args.stop_stage}")
        return
    print(f"\n{format_results(results)}")
    if "ref" in results:
        print(f"\nWrote {exp_dir / 'results.json'} and {exp_dir / 'report.html'}")


def require_extra(args: argparse.Namespace) -> None:
    """Ask at once for the one extra that holds all that this run will import."""
    is_synthetic = args.corpus == "synthetic"
    packages = ["yaml", "soundfile", "filelock"]
    if not args.show_settings:
        packages.append("lhotse")
        if is_synthetic:
            packages.append("espeakng_loader")
        if args.stop_stage >= 7:
            packages.append("matplotlib")
    extra = "demo" if is_synthetic else "recipe"
    for package in packages:
        require(package, f"Install it with: pip install 'icefall_ts[{extra}]'")


def _default_jobs(args: argparse.Namespace, world_size: int) -> int:
    """The standard experiment never has more than five models to train at once."""
    if args.device != "cpu" or world_size > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min((cores or 1) // max(args.threads, 1), 5))
