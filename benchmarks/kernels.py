"""What the `triton` backend would ask of a GPU and of its host.

    python -m benchmarks.kernels [launches] [host] [frame] [compile] [--triton DIR ...]

It needs Triton, and no GPU. Its inputs are those of `benchmarks.losses`. `compile` takes every
kernel through Triton's own launcher, and fails if one is refused.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

from benchmarks import workloads
from benchmarks.measure import duration, print_table
from benchmarks.triton_binaries import Variant, compiled
from benchmarks.triton_tools import Launches, counting_launches
from benchmarks.workloads import Language, Transcripts, Workloads, as_dense_fsa_vec
from icefall_ts import (
    Graph,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    TokenKLLoss,
    WordKLLoss,
    forward_backward,
    functional,
)
from icefall_ts.cli.doctor_workloads import random_scores
from icefall_ts.engine.gpu import network, sweep
from icefall_ts.engine.job import Mixture
from icefall_ts.teachers import Retiming
from icefall_ts.teachers.timing import search


def token_kl(student: str, teachers: bool, batch: int, frames: int) -> Launches:
    """With a temperature, and either four CTC teachers and a `teacher_weight`, or targets."""
    tokens, lengths = [[1, 2, 3, 4]] * batch, [frames] * batch
    loss = TokenKLLoss(temperature=2, teacher_weight=0.5 if teachers else 1)
    given: dict[str, Any] = {"targets": random_scores(batch, 5, 500).detach()}
    if teachers:
        given = {"teachers": [Scores(random_scores(batch, frames, 500), lengths) for _ in range(4)]}
    shape = (batch, frames, 500) if student == "CTC" else (batch, frames, 5, 500)
    x, ranges = torch.randn(shape, requires_grad=True), torch.arange(5).repeat(batch, frames, 1)
    with counting_launches(run_kernels=False) as counted:
        if student == "CTC":
            loss(Scores(x, lengths), tokens, **given).backward()
        else:
            log_p = functional.transducer_next_token(x, lengths, tokens, ranges=ranges)
            loss(log_p, tokens, **given).backward()
    return counted


def launches(inputs: Workloads) -> None:
    compiler = MmiTrainingGraphCompiler(inputs.bpe.lang_dir)
    texts = Transcripts(inputs.bpe.text, 22)

    def count(loss: Callable[..., torch.Tensor], batch: int, frames: int) -> Launches:
        x, lengths = random_scores(batch, frames, 500), [frames] * batch
        more: dict[str, Any] = {}
        if isinstance(loss, SequenceKLLoss):
            more["teachers"] = [as_dense_fsa_vec(x.roll(k, 2), lengths) for k in range(4)]
        elif isinstance(loss, WordKLLoss):
            more["teachers"] = [texts.nbest(batch)]
        dense = as_dense_fsa_vec(x, lengths)
        with counting_launches(run_kernels=False) as counted:
            loss(dense, texts(batch), **more).backward()
        return counted

    everything = {"temperature": 2.0, "leaky_hmm": 0.1, "l2_weight": 0.01, "xent_weight": 0.1}
    losses = {
        "LF-MMI": LFMMILoss(compiler, backend="triton"),
        "LF-bMMI with a leak": LFMMILoss(compiler, boost=0.1, leaky_hmm=0.1, backend="triton"),
        "LF-sMBR": LFSMBRLoss(compiler, backend="triton"),
        "Word KL, 16 hypotheses": WordKLLoss(compiler, backend="triton"),
        "Sequence KL, four teachers": SequenceKLLoss(compiler, backend="triton"),
        "The same with MMI, temperature, leak and both regularisers": SequenceKLLoss(
            compiler, teacher_weight=0.5, backend="triton", **everything
        ),
    }
    counters = {name: partial(count, loss) for name, loss in losses.items()}
    for student in ("CTC", "pruned transducer"):
        counters[f"Token KL, {student}, from targets"] = partial(token_kl, student, False)
        title = f"Token KL, {student}, with its own loss and four CTC teachers"
        counters[title] = partial(token_kl, student, True)
    rows = []
    for name, counter in counters.items():
        counter(2, 100)  # The first call also puts the denominator on the device.
        short, long = counter(2, 1000), counter(40, 100)
        total = str(long.total) if long.total == short.total else f"{short.total} to {long.total}"
        rows.append([name, str(len(long.kernels)), total])
    print_table(["Loss and gradient", "Triton kernels", "All launches"], rows)


@contextmanager
def kernels_left_out() -> Iterator[list[float]]:
    """The work of the host alone. It gives this thread's CPU time at each launch of a kernel."""
    times: list[float] = []

    def launch(kernel: Any, _: Any, *arguments: Any, **__: Any) -> None:
        times.append(time.thread_time())
        named = dict(zip(kernel.arg_names, arguments))
        if "reports" in named:  # Or else utterances would be dropped, and the cause looked for.
            named["reports"].zero_()

    with (
        mock.patch("icefall_ts.engine.gpu.sweep.launch", launch),
        mock.patch("icefall_ts.teachers.timing.search.launch", launch),
        mock.patch("icefall_ts.teachers.timing.search.on_host", lambda _: False),
        mock.patch.object(search.chooser, "choice", lambda *_: "triton"),
    ):
        yield times


def host(inputs: Workloads) -> None:
    """The scores have few frames or utterances, since work on them would be the device's."""

    def step(work: Callable[[], object], before: Callable[[], object]) -> list[str]:
        rounds = []
        for _ in range(21):
            before()
            with kernels_left_out() as launched:
                start = time.thread_time()
                work()
                rounds.append([launched[0] - start, time.thread_time() - start])
        return [duration(each) for each in np.median(rounds[1:], axis=0)]

    def of_loss(criterion: Any, language: Language, ahead: bool) -> list[str]:
        compiler, fresh = (
            MmiTrainingGraphCompiler(language.lang_dir),
            Transcripts(language.text, 35),
        )
        dense = as_dense_fsa_vec(random_scores(40, 4, compiler.num_outputs), [4] * 40)
        loss, texts = criterion(compiler, backend="triton"), list[str]()

        def next_batch() -> None:
            texts[:] = fresh(40)
            if ahead:
                loss.prefetch(texts)

        return step(lambda: loss(dense, texts).backward(), next_batch)

    rows = [
        [f"{title}, {name}{', prefetched' * ahead}", *of_loss(criterion, language, ahead)]
        for title, criterion in {"LF-MMI": LFMMILoss, "LF-sMBR": LFSMBRLoss}.items()
        for name, language in {"phones": inputs.phone_language, "BPE": inputs.bpe}.items()
        for ahead in (False, True)
    ]
    teachers = [Scores(random_scores(1, 312, 8).detach(), [312]) for _ in range(4)]
    rows.append(["Retiming three teachers to a fourth", *step(lambda: Retiming()(teachers), list)])
    print_table(["CPU time of the calling thread", "Before the first kernel", "In all"], rows)


def frame(inputs: Workloads) -> None:
    """A *step* is a row for each thread: two loads, the second of which depends on the first."""
    lang_dir, texts, _ = inputs.phones
    phones = MmiTrainingGraphCompiler(lang_dir)
    graphs = {
        "Phone numerator": phones.numerators(texts[:1])[0],
        "Phone denominator": phones.denominator,
        "BPE denominator": MmiTrainingGraphCompiler(inputs.bpe.lang_dir).denominator,
        **{f"`{name}`": inputs.graph(name) for name in workloads.GRAPHS},
    }
    rows = []
    for name, graph in graphs.items():
        columns = np.arange(graph.num_labels, dtype=np.uint32)
        sums = network.of_graph(graph, columns, Mixture.whole(graph).endings, 1)
        stages = [np.diff(each.bounds) for each in (sums.forward, sums.backward)]
        steps = max(int(np.ceil(each / sweep.THREADS).sum()) for each in stages)
        rows.append([name, f"{graph.num_arcs:,}", str(max(map(len, stages))), str(steps)])
    print_table(["A frame of the slower sweep", "Arcs", "Stages", "Steps"], rows)


def every_kernel() -> list[Variant]:
    graph = Graph.from_arcs([(0, 0, 0, 0.0)], {0: 0.0})
    with counting_launches(run_kernels=False) as counted:
        for dtype in (torch.float32, torch.float64):
            x = torch.zeros(1, 1, 1, dtype=dtype)
            for accuracy in (None, x):
                forward_backward(graph, Scores(x, [1]), backend="triton", accuracy=accuracy)
        Retiming()([Scores(x, [1])] * 2)
    of_tokens = [token_kl(student, False, 2, 2).kernels for student in ("CTC", "transducer")]
    return [*counted.kernels, *of_tokens[0], *of_tokens[1]]


def compile_all(triton_dirs: Sequence[Path | None], architectures: Sequence[int]) -> None:
    variants = every_kernel()
    for triton_dir in triton_dirs:
        try:
            binaries = compiled(variants, architectures, triton_dir)
        except subprocess.CalledProcessError:
            sys.exit(f"the Triton in {triton_dir or 'this environment'} refuses a kernel")
        rows = [
            [str(variant), f"sm_{number}", *map(str, binary[:4])]
            for (variant, number), binary in binaries.items()
        ]
        figures = ["Registers", "Spilled bytes", "Barriers", "Changes of layout"]
        print_table([str(triton_dir or "Installed Triton"), "For", *figures], rows, text_columns=2)


def main() -> None:
    sections: dict[str, Callable[[Workloads], None]] = {
        "launches": launches,
        "host": host,
        "frame": frame,
        "compile": lambda _: compile_all(args.triton, args.arch),
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"{', '.join(sections)} (default: all)")
    parser.add_argument(
        "--triton",
        nargs="+",
        type=Path,
        default=[None],
        metavar="DIR",
        help="other releases, each from `pip install --no-deps --target DIR triton==X`",
    )
    parser.add_argument("--arch", nargs="+", type=int, default=[80], help="(default: 80, an A100)")
    args = parser.parse_args()
    if set(args.sections) - set(sections):
        parser.error(f"the sections are {', '.join(sections)}")
    os.environ["TRITON_INTERPRET"] = "1"
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Workloads(Path(scratch))
        for section in args.sections or sections:
            sections[section](inputs)


if __name__ == "__main__":
    main()
