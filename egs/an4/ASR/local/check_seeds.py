#!/usr/bin/env python3
"""Train from random weights under several seeds, and say for how many training converged.

A run has converged if its dev loss fell and its dev WER is below --max-wer. A model that is stuck
near its flat start has a WER close to 100. The test set is not decoded.
"""

import argparse
import json
import sys
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.recipe import load_settings, run_experiment


def check(seed: int, args: argparse.Namespace) -> list[tuple[str, bool]]:
    """For each system, a row of the table and whether it converged."""
    exp_dir = args.exp_dir / f"seed-{seed}"
    settings = load_settings("an4", assignments=[*args.set, f"seed={seed}"])
    results = run_experiment(
        "an4", args.corpus_dir, exp_dir, settings, systems=args.systems, stop_stage=6
    )
    rows = []
    for name in args.systems:
        system = results["systems"][name]
        epochs = json.loads((exp_dir / system["history"]).read_text())["epochs"]
        first, last, wer = epochs[0]["dev_mmi"], epochs[-1]["dev_mmi"], system["dev"]["wer"]
        row = f"| {seed} | {name} | {first:.3f} | {last:.3f} | {wer:.2f} |"
        rows.append((row, last < first and wer < args.max_wer))
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus_dir", type=Path)
    parser.add_argument("--exp-dir", type=Path, default=Path("exp/an4-seeds"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--systems", nargs="+", default=["monophone", "baseline"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--max-wer", type=float, default=25.0)
    args = parser.parse_args()
    try:
        runs = [check(seed, args) for seed in args.seeds]
    except InputError as error:
        sys.exit(f"error: {error}")
    print("\n| Seed | System | Dev loss, first epoch | Dev loss, last epoch | Dev WER |")
    print("|---|---|---|---|---|")
    print("\n".join(row for rows in runs for row, _ in rows))
    converged = sum(all(passed for _, passed in rows) for rows in runs)
    print(f"\nConverged for {converged} of {len(runs)} seeds")
    return int(converged < len(runs))


if __name__ == "__main__":
    sys.exit(main())
