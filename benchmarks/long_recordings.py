"""CPU time and peak memory of scoring and combining one long recording.

python benchmarks/long_recordings.py [--words 20000] [TASK ...]
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from icefall_ts.combine import cnc_combine, mbr_combine, rover_combine
from icefall_ts.decode import Lattice, mbr_decode, oracle_path
from icefall_ts.scoring import character_errors, word_errors


def recognised(said: list[str], seed: int) -> list[str]:
    """The words with 7% substituted and 3% deleted."""
    chances = np.random.default_rng(seed).random(len(said))
    return [word if chance > 0.1 else "z" for word, chance in zip(said, chances) if chance > 0.03]


def lattice_of(words: list[str], seed: int) -> Lattice:
    """Each word beside two competing ones."""
    random = np.random.default_rng(seed)
    src = np.repeat(np.arange(len(words)), 3)
    labels = [each for word in words for each in (word, f"w{random.integers(3000)}", "")]
    scores = random.normal(size=len(src)) - np.tile([0, 3, 4], len(words))
    return Lattice.from_arcs(src, src + 1, labels, scores, 0 * scores, {len(words): 0.0})


def tasks(num_words: int) -> dict[str, Callable[[], Any]]:
    said = [f"w{n}" for n in np.random.default_rng(0).integers(3000, size=num_words)]
    ref, hyps = {"u": said}, [{"u": recognised(said, seed)} for seed in (1, 2, 3)]
    lattices = [{"u": lattice_of(hyp["u"], seed)} for seed, hyp in enumerate(hyps)]
    return {
        "words": lambda: word_errors(ref, hyps[0]),
        "sclite": lambda: word_errors(ref, hyps[0], sclite=True),
        "characters": lambda: character_errors(ref, hyps[0]),
        "rover": lambda: rover_combine(hyps),
        "oracle": lambda: oracle_path(lattices[0]["u"], said),
        "mbr": lambda: mbr_decode(lattices[0]["u"]),
        "cnc": lambda: cnc_combine(lattices),
        "mbr-combination": lambda: mbr_combine(lattices),
    }


def measure(name: str, run: Callable[[], Any]) -> None:
    start = time.process_time()
    run()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{time.process_time() - start:7.1f} s {megabytes:6.0f} MB  {name}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", metavar="TASK", nargs="*", help="default: all")
    parser.add_argument("--words", type=int, default=20_000)
    args = parser.parse_args()
    for run in tasks(20).values():  # Compile the kernels.
        run()
    work = tasks(args.words)
    for name in args.names or work:  # Each in a process of its own, which has its own peak.
        fork = multiprocessing.get_context("fork")
        process = fork.Process(target=measure, args=(name, work[name]))
        process.start()
        process.join()


if __name__ == "__main__":
    main()
