"""Speed and memory of the losses, forward and backward.

    python -m benchmarks.losses [PART ...]

A part is a section, or one row of the section `peer`, which needs k2. It reads graphs and text
from ICEFALL_TS_DATA. Times are medians of CPU time on one thread, or of wall-clock time on more.
"""

import argparse
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import workloads
from benchmarks.measure import (
    Work,
    median_time,
    median_times,
    print_table,
    resident_peak,
    seconds,
    time_and_memory,
)
from benchmarks.workloads import Transcripts
from icefall_ts import (
    Graph,
    InputError,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    WordKLLoss,
    forward_backward,
)
from icefall_ts.cli.doctor_workloads import UncachedCompiler, confident_scores, random_scores
from icefall_ts.engine.cpu import simd, threads
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.plan import FramePlan

SECTIONS = ["peer", "criteria", "teachers", "memory", "machine", "avx2"]
PEER_ROWS = [
    *(f"{units}-{kind}" for units in ("phones", "bpe") for kind in ("confident", "random", "one")),
    "bpe-torch",
    *workloads.GRAPHS,
]


def whole(x: Tensor) -> Scores:
    return Scores(x, [x.size(1)] * len(x))


def step(loss: Callable[..., Tensor], x: Tensor, texts: Any = None, **more: Any) -> Work:
    """A forward and backward pass, on fresh transcripts if `texts` makes them."""

    def work() -> tuple[Tensor, ...]:
        return torch.autograd.grad(loss(whole(x), texts and texts(len(x)), **more).sum(), x)

    return work


def log_z_on(graph: Graph) -> Callable[..., Tensor]:
    return lambda scores, _: forward_backward(graph, scores).log_z


Loss = Callable[[Scores], Tensor]


def first_of(scores: Scores) -> Scores:
    return Scores(scores.log_probs[:1], scores.host_lengths[:1])


def backward_through(loss: Loss, scores: Scores) -> Work:
    """A forward and backward pass. The `Scores` are new each time, so they are checked anew."""
    x = scores.log_probs
    return lambda: torch.autograd.grad(loss(scores.with_log_probs(x)).sum(), x)


def check(name: str, scores: Scores, ours: Loss, exact: Loss) -> None:
    """Stop unless our value and gradient for the first utterance equal unpruned k2's."""
    values = ours(scores)[0], exact(first_of(scores)).sum()
    gradients = [torch.autograd.grad(value, scores.log_probs)[0] for value in values]
    gaps = abs(values[0] / values[1] - 1).item(), (gradients[0] - gradients[1]).abs().max().item()
    print(f"{name}: differs from unpruned k2 by {gaps[0]:.0e} (relative), gradient {gaps[1]:.0e}")
    if not (gaps[0] < 1e-4 and gaps[1] < 1e-3):
        sys.exit("the results disagree")


class Benchmark:
    def __init__(self, data: Path, scratch: Path, args: argparse.Namespace) -> None:
        self.data, self.scratch, self.args, self.repeats = data, scratch, args, args.repeats
        self.bpe_dir = data / "reference/lang_bpe_500"
        self.bpe = MmiTrainingGraphCompiler(self.bpe_dir)
        # 22 words are about 45 tokens: ordinary speech, for 200 frames of 40 ms.
        self.texts = Transcripts((self.bpe_dir / "transcript_words.txt").read_text(), 22)
        self.x = random_scores(32, 200, 500)
        self.mmi = step(LFMMILoss(self.bpe), self.x, self.texts)
        self._bpe_batch = self.texts(32), [200] * 32
        self._peers: dict[Path, Callable[..., Tensor]] = {}

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        return {name: Graph.from_openfst(self.data / p) for name, p in workloads.GRAPHS.items()}

    @cached_property
    def ami(self) -> list[str]:
        return workloads.ami_sentences(self.data)

    @cached_property
    def phone_dir(self) -> Path:
        return workloads.librispeech_lang(self.scratch / "phones", self.data)

    def peer(self, names: list[str] = PEER_ROWS) -> None:
        rows = []
        for name in names:
            torch.manual_seed(0)  # A row has the same scores whichever others are chosen.
            scores, ours = self._ours(name)
            work = backward_through(ours, scores)
            time = median_time(work, 3 if name == "bpe-torch" else self.repeats)
            row = [name, f"{1e3 * time:.1f} ms", f"{time_and_memory(work)[1]:.0f} MB", "", "", ""]
            if self.args.peer_repeats and name != "bpe-torch":  # Its peer is that of bpe-random.
                theirs, beam, no_pruning = self._theirs(name)
                if not self.args.no_check:
                    check(name, scores, ours, partial(theirs, beam=no_pruning))
                work = backward_through(partial(theirs, beam=beam), scores)
                runs = [time_and_memory(work) for _ in range(self.args.peer_repeats)]
                their_time, memory = map(statistics.median, zip(*runs))
                row[3:] = f"{their_time:.3f} s", f"{memory:.0f} MB", f"{their_time / time:.0f} x"
            rows.append(row)
        print_table(["Work", "Ours", "Our memory", "Peer", "Peer's memory", "Ratio"], rows)

    def _transcribed(self, name: str) -> tuple[Path, list[str], list[int]]:
        """The lang directory, transcripts and lengths of a row of LF-MMI."""
        if name == "file":
            texts, scores = workloads.stored_batch(self.args.scores, self.args.text, 32)
            return self.args.lang_dir, texts, scores.lengths.tolist()
        lang_dir, (texts, lengths) = self.bpe_dir, self._bpe_batch
        if name.startswith("phones"):
            lang_dir, (texts, lengths) = self.phone_dir, workloads.librispeech_batch(self.data, 32)
        size = 1 if name.endswith("one") else 32
        return lang_dir, texts[:size], lengths[:size]

    def _ours(self, name: str) -> tuple[Scores, Loss]:
        if name in workloads.GRAPHS:
            graph = self.graphs[name]
            scores = whole(random_scores(32, 150, graph.num_labels))
            return scores, lambda scores: forward_backward(graph, scores).log_z
        lang_dir, texts, lengths = self._transcribed(name)
        compiler = UncachedCompiler(lang_dir)
        if name == "file":
            x = workloads.stored_batch(self.args.scores, self.args.text, 32)[1].log_probs
        elif name in ("phones-confident", "phones-one", "bpe-confident"):
            x = confident_scores(compiler, texts, lengths)
        else:
            x = random_scores(len(texts), max(lengths), compiler.num_outputs)
        backend = "torch" if name == "bpe-torch" else "cpu"
        loss = LFMMILoss(compiler, reduction="none", backend=backend)
        return Scores(x, lengths), lambda scores: loss(scores, texts)

    def _theirs(self, name: str) -> tuple[Callable[..., Tensor], float, float]:
        """The peer's loss as a function of scores and beam, its usual beam, and a wide one."""
        from benchmarks import peer

        if name in workloads.GRAPHS:
            return partial(peer.log_z, self.graphs[name].to_k2()), 8.0, peer.NO_PRUNING
        lang_dir, texts, _ = self._transcribed(name)
        if lang_dir not in self._peers:
            who, self._peers[lang_dir] = peer.mmi(lang_dir, self.scratch)
            print(f"The peer for {lang_dir.name} is {who}.")
        mmi = self._peers[lang_dir]
        return lambda scores, beam: mmi(scores, texts[: len(scores)], beam), 6.0, peer.NO_PRUNING

    def criteria(self) -> None:
        lists = iter([self.texts.nbest(32) for _ in range(self.repeats + 2)])
        word_kl = WordKLLoss(self.bpe)
        works = {
            "LF-MMI": self.mmi,
            "LF-bMMI": step(LFMMILoss(self.bpe, boost=0.1), self.x, self.texts),
            "LF-sMBR": step(LFSMBRLoss(self.bpe), self.x, self.texts),
            "Word KL, 16 hypotheses": step(lambda x, _: word_kl(x, None, [next(lists)]), self.x),
        }
        self._against_the_first("`lang_bpe_500`, 32 x 200", works, self.repeats)

    def teachers(self) -> None:
        for order, leaves in ((2, 500), (4, 2000)):
            self._teachers(order, leaves)

    def _teachers(self, order: int, leaves: int) -> None:
        lang_dir = workloads.phone_lang(self.scratch / f"ami-{order}", self.ami, order)
        tree, *trees = workloads.biphone_trees(lang_dir, leaves, 5)
        compiler = MmiTrainingGraphCompiler(lang_dir, topology="chain", tree=tree)
        took = seconds(
            lambda: [*map(FramePlan.of, (compiler.denominator, compiler.intersect(trees).graph))]
        )
        print(
            f"\nCompiled {compiler.intersect(trees).graph} and the student's own in {took:.1f} s."
        )

        x, texts = random_scores(32, 150, leaves), Transcripts(" ".join(self.ami), 14)
        outputs = [random_scores(32, 150, leaves).detach() for _ in trees]

        def taught(combine: str) -> Work:
            loss = SequenceKLLoss(compiler, trees, combine=combine)
            return step(lambda scores, _: loss(scores, teachers=[*map(whole, outputs)]), x)

        targets = SequenceKLLoss(compiler, trees).targets([*map(whole, outputs)])
        works = {
            "LF-MMI": step(LFMMILoss(compiler), x, texts),
            "Sequence KL, four teachers, sum": taught("sum"),
            "Sequence KL, four teachers, product": taught("product"),
            "Sequence KL, stored targets": step(SequenceKLLoss(compiler), x, targets=targets),
        }
        title = f"AMI phone {order}-gram, {leaves} leaves, 32 x 150"
        self._against_the_first(title, works, self.repeats if order == 2 else self.repeats // 3 + 1)
        print(f"The process peaked at {resident_peak():.0f} MB.")

    def _against_the_first(self, title: str, works: dict[str, Work], repeats: int) -> None:
        times = median_times(works, repeats)
        rows = [
            [
                name,
                f"{1e3 * t:.0f} ms",
                f"{t / times['LF-MMI']:.2f} x",
                f"{time_and_memory(works[name])[1]:.0f} MB",
            ]
            for name, t in times.items()
        ]
        print_table([title, "Time", "Against LF-MMI", "Memory"], rows)

    def memory(self) -> None:
        loss = LFMMILoss(self.bpe)
        long_texts = Transcripts((self.bpe_dir / "transcript_words.txt").read_text(), 220)
        wide = MmiTrainingGraphCompiler(workloads.bpe_lang(self.scratch / "bpe", self.ami, 1252))
        ami_texts, swedish = Transcripts(" ".join(self.ami), 60), self.graphs["swedish_chain"]
        cases = {
            "Scores of standard deviation 10": (loss, (32, 200, 500, 10), self.texts),
            "Scores of standard deviation 60": (loss, (32, 200, 500, 60), self.texts),
            "320 x 200": (loss, (320, 200, 500), self.texts),
            "32 x 2,000": (loss, (32, 2000, 500), long_texts),
            "1,252 tokens, 12 x 500": (LFMMILoss(wide), (12, 500, 1252), ami_texts),
            "`swedish_chain`, 32 x 1,500, from checkpoints": (
                log_z_on(swedish),
                (32, 1500, 3536),
                None,
            ),
        }
        rows = []
        for name, (function, shape, texts) in cases.items():
            work = step(function, random_scores(*shape), texts)
            work()
            time, memory = time_and_memory(work)
            rows.append(
                [name, f"{1e3 * time:.0f} ms", f"{memory:.0f} MB", f"{resident_peak():.0f} MB"]
            )
        print_table(["LF-MMI", "Time of one call", "Memory", "Whole process"], rows)

    def machine(self) -> None:
        tile, rounds = simd.zero_tile(1, np.float32), 20_000_000
        count = torch.get_num_threads()
        busy = partial(threads.for_each, lambda _: _multiply_add(tile, rounds), range(count))
        peak = count * rounds * 12 * 16 / median_time(busy, 3)
        print(f"\nFloat32 multiply-adds at peak: {peak / 1e9:.0f} billion a second.")
        for name, graph in {"lang_bpe_500": self.bpe.denominator, **self.graphs}.items():
            x = random_scores(32, 150, graph.num_labels)
            time = median_time(partial(log_z_on(graph), whole(x), None), self.repeats)
            rate = 2 * graph.num_arcs * 32 * 150 / time
            print(
                f"{name}: {rate / 1e9:.1f} billion arc updates a second, {rate / peak:.0%} of peak."
            )

        layers = [torch.nn.Conv1d(512 if n else 80, 512, 3, padding=1) for n in range(6)]
        layers = [part for layer in layers for part in (layer, torch.nn.ReLU())]
        model = torch.nn.Sequential(*layers, torch.nn.Conv1d(512, 500, 1))
        optimizer, features = torch.optim.Adam(model.parameters()), torch.randn(32, 80, 200)
        in_loss = []

        def train() -> None:
            log_probs = model(features).transpose(1, 2).log_softmax(dim=2)
            x = log_probs.detach().requires_grad_()
            in_loss.append(
                seconds(lambda: LFMMILoss(self.bpe)(whole(x), self.texts(32)).backward())
            )
            log_probs.backward(x.grad)
            optimizer.step()
            optimizer.zero_grad()

        total, share = median_time(train, 5), statistics.median(in_loss[1:])
        size = sum(each.numel() for each in model.parameters()) / 1e6
        print(
            f"In a {1e3 * total:.0f} ms step of a TDNN with {size:.1f} million parameters, ", end=""
        )
        print(f"LF-MMI takes {1e3 * share:.0f} ms, or {share / total:.0%}.")

    def avx2(self) -> None:
        if platform.machine() != "x86_64":
            return
        print("\nCompiled for AVX2, without AVX-512:", flush=True)
        target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
        command = [sys.executable, "-m", "benchmarks.losses", "phones-confident", "bpe-random"]
        options = ["--peer-repeats", "0", "--threads", str(self.args.threads)]
        subprocess.run([*command, *options], env={**os.environ, **target}, check=True)


@kernel
def _multiply_add(tile: np.ndarray, rounds: int) -> None:
    """Twelve independent chains of vector multiply-adds, all in registers."""
    x = simd.load(tile, 0)
    a, b, c, d = x, x + x, x * x, x - x
    e, f, g, h = a + b, a + c, a + d, b + c
    i, j, k, m = b + d, c + d, e + f, g + h
    for _ in range(rounds):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
        i, j, k, m = i * x + x, j * x + x, k * x + x, m * x + x
    simd.store(tile, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = f"the sections are {', '.join(SECTIONS)}; the rows are {', '.join(PEER_ROWS)}"
    parser.add_argument("parts", nargs="*", help=f"{known} (default: all sections)")
    parser.add_argument("--threads", type=int, default=1, help="(default: 1)")
    parser.add_argument("--repeats", type=int, default=15, help="timed calls of ours")
    parser.add_argument("--peer-repeats", type=int, default=3, help="of the peer; 0 leaves it out")
    parser.add_argument("--no-check", action="store_true", help="do not compare with unpruned k2")
    real = parser.add_argument_group("a row named `file`, for a real CTC-topology model")
    real.add_argument("--scores", type=Path, help=".npz of frame scores; the first 32 are used")
    real.add_argument("--text", type=Path, help="their transcripts")
    real.add_argument("--lang-dir", type=Path, help="the model's")
    args = parser.parse_args()
    if set(args.parts) - {*SECTIONS, *PEER_ROWS}:
        parser.error(known)
    if [args.scores, args.text, args.lang_dir].count(None) not in (0, 3):
        parser.error("give --scores, --text and --lang-dir together")
    data = workloads.data_folder(parser)
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    clock = "CPU time on one thread" if args.threads == 1 else f"time on {args.threads} threads"
    print(f"{names[0] if names else platform.machine()}, torch {torch.__version__}, {clock}")

    parts = [*args.parts, "file"] if args.scores else args.parts or SECTIONS
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(data, Path(scratch), args)
        try:
            if rows := [part for part in parts if part not in SECTIONS]:
                benchmark.peer(rows)
        except (InputError, OSError) as error:
            parser.exit(1, f"{error}\n")
        for section in parts:
            if section in SECTIONS:
                getattr(benchmark, section)()


if __name__ == "__main__":
    main()
