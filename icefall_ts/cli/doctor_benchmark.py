"""`icefall-ts doctor --benchmark`: checks and times each backend, and icefall's own loss."""

import importlib
import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from icefall_ts.cli.doctor_workloads import (
    UncachedCompiler,
    confident_scores,
    made_up_denominator,
    made_up_language,
    random_scores,
)
from icefall_ts.engine import Graph, K2Backend, Scores, forward_backward
from icefall_ts.engine.choice import check_agreement, out_of_memory, seconds_on
from icefall_ts.engine.gpu.runtime import interpreted
from icefall_ts.errors import InputError, require_k2
from icefall_ts.losses import LFMMILoss, LFSMBRLoss, SequenceKLLoss

_PRUNING = ("k2", "icefall")
_BEAM, _NO_PRUNING = 6.0, 1e4
_WORK_WIDTH, _CELL_WIDTH = 50, 18

_ALL_ROWS = (
    ("LF-MMI", "confident"),
    ("LF-MMI", "random"),
    ("LF-sMBR", "confident"),
    ("KL, 4 teachers", "confident"),
)


@dataclass(frozen=True)
class _Language:
    name: str
    outputs: int
    tokens_per_word: int
    silence: str | None
    frames: int
    words: int  # In an utterance.
    rows: tuple[tuple[str, str], ...] = _ALL_ROWS  # Criteria, and their kinds of scores.


# With the last two, stock icefall is known to run out of memory: most of all at the start of
# training, when the scores are too flat to prune.
_LANGUAGES = [
    _Language("phones", 42, 4, "SIL", 500, 35),
    _Language("tokens", 500, 2, None, 312, 35),
    _Language("phones", 1252, 2, "SIL", 200, 22, (("LF-MMI", "random"),)),
]


@dataclass(frozen=True)
class _Denominator:
    states: int
    arcs: int
    outputs: int
    frames: int
    batches: int  # Its utterances, in batches of the usual size.


_WSJ = _Denominator(3033, 51_022, 84, 700, 4)

_Step = Callable[[str, float], dict[str, Tensor]]
"""From a backend and a beam, to the loss of a frame on average and the gradient."""


class _Row(NamedTuple):
    work: str
    small: _Step
    full: _Step
    pruning: tuple[str, ...]  # Those of `_PRUNING` that can do it.


@dataclass(frozen=True)
class _Batch:
    texts: list[str]
    student: Tensor
    teachers: list[Tensor]


class _Workbench:
    """The criteria of one language, on one device."""

    def __init__(self, language: _Language, lang_dir: Path, device: torch.device) -> None:
        self.lang_dir, self.device = lang_dir, device
        self.words = made_up_language(
            lang_dir, language.outputs, language.tokens_per_word, language.silence
        )
        self.compiler = UncachedCompiler(lang_dir)
        self._icefall_compiler: Any = None

    def batch(self, scores: str, size: int, frames: int, words: int) -> _Batch:
        texts = [" ".join(self.words[n * words : (n + 1) * words]) for n in range(size)]
        if scores == "confident":
            x = confident_scores(self.compiler, texts, [frames] * size).detach()
        else:
            x = random_scores(size, frames, self.compiler.num_outputs).detach()
        teachers = [(x + torch.randn_like(x)).log_softmax(dim=2).to(self.device) for _ in range(4)]
        return _Batch(texts, x.to(self.device).requires_grad_(), teachers)

    def step(self, criterion: str, batch: _Batch, backend: str, beam: float) -> dict[str, Tensor]:
        x, texts = batch.student, batch.texts
        lengths = [x.size(1)] * len(x)
        options: dict[str, Any] = {"backend": backend, "beam_size": beam}
        if backend == "icefall":
            loss = self._icefall_mmi(x, texts, beam)
        elif criterion == "LF-MMI":
            loss = LFMMILoss(self.compiler, **options)(Scores(x, lengths), texts)
        elif criterion == "LF-sMBR":
            loss = LFSMBRLoss(self.compiler, **options)(Scores(x, lengths), texts)
        else:
            teachers = [Scores(teacher, lengths) for teacher in batch.teachers]
            loss = SequenceKLLoss(self.compiler, **options)(Scores(x, lengths), texts, teachers)
        return {"loss": loss.detach() / sum(lengths), "gradient": torch.autograd.grad(loss, x)[0]}

    def _icefall_mmi(self, x: Tensor, texts: list[str], beam: float) -> Tensor:
        from icefall import mmi, mmi_graph_compiler

        if self._icefall_compiler is None:
            self._icefall_compiler = mmi_graph_compiler.MmiTrainingGraphCompiler(
                self.lang_dir, device=self.device
            )
        segments = torch.tensor([[n, 0, x.size(1)] for n in range(len(x))], dtype=torch.int32)
        dense = require_k2().DenseFsaVec(x, segments)
        return mmi.LFMMILoss(self._icefall_compiler, beam_size=beam)(dense, texts)


def run(
    device_name: str | None, batch_size: int | None, after_each_row: Callable[[], None]
) -> bool:
    """Print the table, and return whether all that ran agreed with the cpu backend.

    `after_each_row` can save the table so far, in case a backend takes the process down.
    """
    device = _device(device_name)
    size = (2 if device.type == "cpu" else 32) if batch_size is None else batch_size
    if not 1 <= size <= 1000:
        raise InputError(f"--batch-size must be between 1 and 1000, not {size}")
    backends, notes = _backends(device)
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    units = "milliseconds / peak MB" if device.type == "cuda" else "milliseconds"
    print(f"\nForward and backward on {where}, in {units}, for batches of {size}")
    _print_row("", backends)
    after_each_row()

    all_agree = True
    with tempfile.TemporaryDirectory() as scratch, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for row in _rows(Path(scratch), device, size):
            cells = []
            for backend in backends:
                try:
                    cells.append(_cell(row, backend, device))
                except Exception as error:  # Whatever went wrong is the finding.
                    if out_of_memory(error):
                        cells.append("out of memory")
                        continue
                    if isinstance(error, _TooLargeForK2):
                        cells.append("too large")
                        notes.append(
                            f"{backend} agreed on a few frames, but stopped on the batch of "
                            f"{row.work}: {_last_words(error)}"
                        )
                        continue
                    cells.append("FAILED")
                    notes.append(f"{backend} failed on {row.work}: {_last_words(error)}")
                    all_agree = False
            _print_row(row.work, cells)
            after_each_row()

    frames = ", ".join(f"{each.frames} for {each.outputs} {each.name}" for each in _LANGUAGES)
    print(f"\nFrames in an utterance: {frames}. Times include compiling the numerators.")
    print("The last row has a random graph of the size of MarkovModels.jl's WSJ denominator.")
    print("A time is shown only if the loss and gradient agree with the cpu backend's.")
    if set(_PRUNING) & set(backends):
        print(f"k2 and icefall are checked unpruned on a few frames, and timed at beam {_BEAM:g}.")
    print(*notes, sep="\n")
    return all_agree


def _rows(scratch: Path, device: torch.device, size: int) -> Iterator[_Row]:
    for number, language in enumerate(_LANGUAGES):
        bench = _Workbench(language, scratch / str(number), device)
        for criterion, scores in language.rows:
            work = f"{criterion}, {language.outputs} {language.name}, {scores} scores"
            small = bench.batch(scores, 1, 8, 1)
            full = bench.batch(scores, size, language.frames, language.words)
            step = partial(bench.step, criterion)
            others = _PRUNING if criterion == "LF-MMI" else ()
            yield _Row(work, partial(step, small), partial(step, full), others)

    graph, batch = made_up_denominator(_WSJ.states, _WSJ.arcs, _WSJ.outputs), _WSJ.batches * size
    small_x, full_x = (
        random_scores(*shape, _WSJ.outputs).detach().to(device).requires_grad_()
        for shape in ((1, 8), (batch, _WSJ.frames))
    )
    work = f"{_WSJ.arcs:,} arcs alone, {batch} x {_WSJ.frames}, random scores"
    step = partial(_denominator_step, graph)
    yield _Row(work, partial(step, small_x), partial(step, full_x), ("k2",))


def _denominator_step(graph: Graph, x: Tensor, backend: str, beam: float) -> dict[str, Tensor]:
    scores = Scores(x, [x.size(1)] * len(x))
    chosen = K2Backend(beam) if backend == "k2" else backend
    log_z = forward_backward(graph, scores, backend=chosen).log_z.sum()
    return {
        "loss": log_z.detach() / x[..., 0].numel(),
        "gradient": torch.autograd.grad(log_z, x)[0],
    }


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        probe = torch.zeros(1, dtype=torch.float64, device=device)
        probe.item()  # The losses need float64, and values that can be read.
    except Exception as error:  # Each kind of device is refused in its own way.
        raise InputError(f"--device {name} cannot be used: {_last_words(error)}") from error
    return probe.device


def _backends(device: torch.device) -> tuple[list[str], list[str]]:
    """Those that can run here, and why the others cannot."""
    backends, notes = ["cpu", "torch"], []
    for backend, module in {"triton": "triton", "k2": "k2", "icefall": "icefall.mmi"}.items():
        if backend == "triton" and device.type != "cuda" and not interpreted():
            notes.append("Left out triton, which needs a GPU.")
            continue
        try:
            importlib.import_module(module)
        except Exception as error:  # A build for another torch fails with any type of error.
            notes.append(f"Left out {backend}, which failed to import: {_last_words(error)}")
        else:
            backends.append(backend)
    return backends, notes


def _cell(row: _Row, backend: str, device: torch.device) -> str:
    """Check a backend, which also warms it up, and time it."""
    if backend in _PRUNING and backend not in row.pruning:
        return "-"
    in_interpreter = backend == "triton" and interpreted()
    for step in [row.small] if backend in _PRUNING or in_interpreter else [row.small, row.full]:
        check_agreement(step(backend, _NO_PRUNING), step("cpu", _NO_PRUNING))
    if in_interpreter:
        return "agrees"
    try:
        return _measured(device, partial(row.full, backend, _BEAM))
    except RuntimeError as error:
        if backend in _PRUNING:
            is_generic = "Some bad things happened" in str(error)
            raise _TooLargeForK2("k2 printed why above" if is_generic else error) from error
        raise


class _TooLargeForK2(Exception):
    """k2 was right on a few frames, but stopped on the batch: no fault of the installation."""


def _measured(device: torch.device, work: Callable[[], object]) -> str:
    if device.type != "cuda":
        return f"{1e3 * _median_seconds(device, work):.1f}"
    torch.cuda.reset_peak_memory_stats(device)
    before, seconds = torch.cuda.memory_allocated(device), _median_seconds(device, work)
    return f"{1e3 * seconds:.1f} / {(torch.cuda.max_memory_allocated(device) - before) / 1e6:,.0f}"


def _median_seconds(device: torch.device, work: Callable[[], object]) -> float:
    """Of five calls, or of as many as begin within a third of a second."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 0.3:
        times.append(seconds_on(device, work))
    return statistics.median(times)


def _print_row(work: str, cells: list[str]) -> None:
    print(
        f"  {work:{_WORK_WIDTH}}", *(f"{cell:>{_CELL_WIDTH}}" for cell in cells), sep="", flush=True
    )


def _last_words(error: Exception) -> str:
    return " ".join(str(error).split())[-300:] or type(error).__name__
