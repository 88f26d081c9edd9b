"""CPU time of the lattice operations, on a synthetic lattice of 100,000 arcs and 40 words.

python benchmarks/lattices.py
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts import decode
from icefall_ts.combine import cnc_combine, mbr_combine
from icefall_ts.decode import Lattice


def synthetic(seed: int, width: int, length: int = 40, fan_out: int = 10) -> Lattice:
    """`length` layers of `width` states; each arc has one of 30 words and 10 frames."""
    random = np.random.default_rng(seed)
    src = np.repeat(np.arange(length * width), fan_out)
    layer = src // width
    dst = (layer + 1) * width + (src * fan_out + np.arange(len(src)) % fan_out) % width
    dst[:width], src[:width] = width + np.arange(width), 0
    words = [f"w{n}" for n in 30 * layer + random.zipf(1.5, len(src)) % 30]
    scores = random.normal(-5, 2, (2, len(src)))
    finals = dict.fromkeys(range(length * width, (length + 1) * width), 0.0)
    times = 0.1 * (np.arange((length + 1) * width) // width)
    frames = list(random.integers(0, 500, (len(src), 10)))
    return Lattice.from_arcs(src, dst, words, *scores, finals, 0, times, frames)


def tasks(width: int, folder: Path) -> dict[str, Callable[[], Any]]:
    systems = [{"u": synthetic(seed, width)} for seed in range(4)]
    lattice = systems[0]["u"]
    table = {f"w{n}": n + 1 for n in range(1200)}
    work: dict[str, Callable[[], Any]] = {
        f"best path of {lattice}": lattice.best_path,
        "arc posteriors": lattice.posteriors,
        "pruning": partial(lattice.prune, 20.0),
        "100-best list": partial(decode.nbest_paths, lattice, 100),
        "100 samples": partial(decode.sample_paths, lattice, 100),
        "oracle path": partial(decode.oracle_path, lattice, [f"w{30 * n}" for n in range(40)]),
        "MBR decoding": partial(decode.mbr_decode, lattice),
        "MBR combination of four": partial(mbr_combine, systems),
        "CNC of four": partial(cnc_combine, systems),
    }
    for suffix in ("npz", "ark", "txt", "slf"):
        path = folder / f"lattice.{suffix}"
        work[f"writing .{suffix}"] = partial(decode.write_lattices, path, systems[0], words=table)
        work[f"reading .{suffix}"] = partial(decode.read_lattices, path)
    return work


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for run in tasks(10, Path(folder)).values():  # Compile the kernels.
            run()
        for name, run in tasks(257, Path(folder)).items():
            start = time.process_time()
            run()
            print(f"{time.process_time() - start:7.3f} s  {name}", flush=True)


if __name__ == "__main__":
    main()
