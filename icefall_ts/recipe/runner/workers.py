"""Worker processes that never outlive the run that started them."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any

import torch
from tqdm import tqdm

from icefall_ts.progress import use_row

_jobs = 1


def jobs_of_the_task() -> int:
    """Within a task, how many of the run's `--jobs` it may use."""
    return _jobs


@contextmanager
def allowing(jobs: int) -> Iterator[None]:
    """Sets `jobs_of_the_task` for a block."""
    global _jobs
    _jobs = jobs
    try:
        yield
    finally:
        _jobs = 1


@contextmanager
def workers(jobs: int, threads: int) -> Iterator[Callable[..., Future[Any]]]:
    """A `submit(function, *arguments)` for `jobs` processes. One job stays in this process."""
    if jobs == 1:
        previous = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            with torch.random.fork_rng(devices=[]):
                yield _run_now
        finally:
            torch.set_num_threads(previous)
        return
    context = multiprocessing.get_context("spawn")
    lifeline, our_end = context.Pipe(duplex=False)
    terminal = context.RLock()
    tqdm.set_lock(terminal)
    arguments = (threads, lifeline, context.Value("i", 0), terminal)
    with ProcessPoolExecutor(jobs, context, _start_worker, arguments) as pool:
        try:
            yield pool.submit
            pool.shutdown()
        except BrokenProcessPool as error:
            raise ChildProcessError(
                "a worker process was killed; if memory ran out, try fewer --jobs. "
                "The same command resumes the run"
            ) from error
        finally:
            our_end.close()


def _run_now(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function(*arguments))
    return future


def _start_worker(threads: int, lifeline: Any, started: Any, terminal: Any) -> None:
    def leave_with_the_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()  # Nothing is ever sent: this ends when the other end closes.
        os._exit(1)

    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.basicConfig(format="%(levelname)s: %(message)s")
    torch.set_num_threads(threads)
    with started.get_lock():
        started.value += 1
        use_row(started.value, terminal)
