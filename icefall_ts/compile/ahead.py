"""A batch's numerators, compiled on another thread while the model runs."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

from icefall_ts.engine import Graph


class Ahead:
    """Holds the work on one batch at a time. A copy, or a forked process, starts with none."""

    def __init__(self) -> None:
        self._graphs: Future[dict[str, Graph]] | None = None
        self._graph_scale, self._process = 1.0, 0

    def begin(self, build: Callable[[], dict[str, Graph]], graph_scale: float) -> None:
        self.take(graph_scale)  # Work that nobody wants must not pile up.
        self._graph_scale, self._process = graph_scale, os.getpid()
        self._graphs = _thread(self._process).submit(build)

    def take(self, graph_scale: float) -> dict[str, Graph]:
        """Wait for the graphs, by transcript. If they failed, the caller will meet the cause."""
        graphs, self._graphs = self._graphs, None
        if graphs is None or self._process != os.getpid() or graphs.exception() is not None:
            return {}
        return graphs.result() if graph_scale == self._graph_scale else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Ahead, ()


@cache
def _thread(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="icefall_ts numerators")
