"""Time and peak memory of a call, within this process. Memory figures need Linux."""

import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

from icefall_ts.engine.choice import seconds_on
from icefall_ts.engine.cpu import threads

Work = Callable[[], object]


def seconds(work: Work) -> float:
    """CPU time on one thread, which other programs hardly disturb; wall-clock time on more."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    work()
    return clock() - start


def median_times(works: Mapping[str, Work], repeats: int) -> dict[str, float]:
    """Median seconds after a warm-up. The works take turns, so that drift hits them alike."""
    rounds = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats + 1)]
    return {name: statistics.median(times[name] for times in rounds[1:]) for name in works}


def median_time(work: Work, repeats: int) -> float:
    return median_times({"": work}, repeats)[""]


def _status(field: str) -> float:
    (kilobytes,) = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def resident_peak() -> float:
    """The MB that the whole process has held at most since `time_and_memory` last began."""
    return _status("VmHWM")


def time_and_memory(work: Work) -> tuple[float, float]:
    """The seconds of one call, and the MB by which it raises resident memory at its peak.

    Memory that the engine or the allocator has kept from earlier calls is given back first.
    """
    threads.release_scratch()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    return seconds(work), resident_peak() - before


def time_and_memory_on(device: torch.device, work: Work) -> tuple[float, float]:
    """On a GPU: wall-clock seconds and the MB of its tensors, after a call that warms it up."""
    if device.type != "cuda":
        return time_and_memory(work)
    work()
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    return seconds_on(device, work), (torch.cuda.max_memory_allocated(device) - before) / 1e6


def print_table(header: list[str], rows: list[list[str]], text_columns: int = 1) -> None:
    """In Markdown. The columns after the first `text_columns` are figures."""
    print("\n|", " | ".join(header), "|")
    print("|---" * text_columns + "|--:" * (len(header) - text_columns) + "|")
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)


def duration(time: float) -> str:
    """Seconds, as the tables give them."""
    if time >= 100:
        return f"{time:.0f} s"
    if time >= 1:
        return f"{time:#.3g} s"
    return f"{1e3 * time:.1f} ms" if time < 0.02 else f"{1e3 * time:.0f} ms"
