"""Speed and memory of the losses, forward and backward.

    python -m benchmarks.losses [PART ...]

A part is a section, or one row of the section `peer`, which needs k2. Graphs and text come from
the folder that ICEFALL_TS_DATA names, and those that it lacks are made up. The tables are those of
docs/performance.md. Times are medians of CPU time on one thread, or of wall-clock time on more.
"""

import argparse
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import workloads
from benchmarks.measure import (
    Work,
    duration,
    median_time,
    median_times,
    print_table,
    seconds,
    time_and_memory,
)
from benchmarks.workloads import Transcripts, Workloads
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

SECTIONS = ["peer", "criteria", "teachers", "memory", "machine", "avx2"]
PEER_ROWS = {
    "phones-confident": "LF-MMI, phones, confident scores",
    "phones-long": "LF-MMI, phones, confident scores, 32 × 450, 40 words each",
    "phones-random": "LF-MMI, phones, random scores",
    "phones-one": "LF-MMI, phones, confident scores, batch of 1",
    "bpe-confident": "LF-MMI, BPE, confident scores",
    "bpe-random": "LF-MMI, BPE, random scores",
    "bpe-one": "LF-MMI, BPE, random scores, batch of 1",
    "wsj_den": "A denominator, 32 × 150, random scores",
    "swedish_chain": "A denominator, 32 × 150, random scores",
}
OTHER_ROWS = {
    "bpe-torch": "The row `bpe-random` on the `torch` backend",
    "file": "LF-MMI, a trained model's scores",
}
SLOW_CALL = 3.0  # Seconds. A call of the peer that takes longer is not repeated.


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
    def __init__(self, scratch: Path, args: argparse.Namespace) -> None:
        self.inputs, self.scratch, self.args = Workloads(scratch), scratch, args
        self.repeats = args.repeats
        self._peers: dict[Path, Callable[..., Tensor]] = {}

    @cached_property
    def bpe(self) -> MmiTrainingGraphCompiler:
        return MmiTrainingGraphCompiler(self.inputs.bpe.lang_dir)

    @cached_property
    def texts(self) -> Transcripts:
        """22 words are about 45 tokens: ordinary speech, for 200 frames of 40 ms."""
        return Transcripts(self.inputs.bpe.text, 22)

    def _marked(self, title: str, source: str) -> str:
        return f"{title}, made up" if source in self.inputs.made_up else title

    def peer(self, names: Iterable[str]) -> None:
        rows = []
        for name in names:
            torch.manual_seed(0)  # A row has the same scores whichever others are chosen.
            scores, ours = self._ours(name)
            their_time = ratio = their_memory = ""
            if self.args.peer_repeats and name != "bpe-torch":  # Its peer is that of bpe-random.
                work, time, peer_time, peer_memory = self._in_turns(name, scores, ours)
                their_time, their_memory = duration(peer_time), f"{peer_memory:,.0f} MB"
                ratio = f"{peer_time / time:.0f} ×"
            else:
                work = backward_through(ours, scores)
                time = median_time(work, 3 if name == "bpe-torch" else self.repeats)
            memory = f"{time_and_memory(work)[1]:,.0f} MB"
            title = self._marked(f"`{name}`", name.split("-")[0])
            what = (PEER_ROWS | OTHER_ROWS)[name]
            rows.append([title, what, duration(time), their_time, ratio, memory, their_memory])
        header = ["Row", "Work", "Ours", "Peer", "Ratio", "Our memory", "Peer's memory"]
        print_table(header, rows, text_columns=2)

    def _in_turns(self, name: str, scores: Scores, ours: Loss) -> tuple[Work, float, float, float]:
        """Our work, our time, and the peer's time and memory. Both start from a DenseFsaVec."""
        from benchmarks import peer

        theirs, beam, no_pruning = self._theirs(name)
        if not self.args.no_check:
            check(name, scores, ours, partial(theirs, beam=no_pruning))
        our_work = backward_through(lambda given: ours(peer.dense(given)), scores)
        their_work = backward_through(partial(theirs, beam=beam), scores)
        our_times, runs = [], list[tuple[float, float]]()
        while not runs or (len(runs) < self.args.peer_repeats and runs[0][0] < SLOW_CALL):
            runs.append(time_and_memory(their_work))
            our_times.append(median_time(our_work, -(-self.repeats // self.args.peer_repeats)))
        times, memories = zip(*runs)
        return our_work, *map(statistics.median, (our_times, times, memories))

    def _transcribed(self, name: str) -> tuple[Path, list[str], list[int]]:
        """The lang directory, transcripts and lengths of a row of LF-MMI."""
        if name == "file":
            texts, scores = workloads.stored_batch(self.args.scores, self.args.text, 32)
            return self.args.lang_dir, texts, scores.lengths.tolist()
        if name == "phones-long":
            lang_dir, text = self.inputs.phone_language
            texts, lengths = Transcripts(text, 40)(32), [450] * 32
        elif name.startswith("phones"):
            lang_dir, texts, lengths = self.inputs.phones
        else:
            lang_dir, text = self.inputs.bpe
            texts, lengths = Transcripts(text, 22)(32), [200] * 32
        size = 1 if name.endswith("one") else 32
        return lang_dir, texts[:size], lengths[:size]

    def _ours(self, name: str) -> tuple[Scores, Loss]:
        if name in workloads.GRAPHS:
            graph = self.inputs.graph(name)
            scores = whole(random_scores(32, 150, graph.num_labels))
            return scores, lambda scores: forward_backward(graph, scores).log_z
        lang_dir, texts, lengths = self._transcribed(name)
        compiler = UncachedCompiler(lang_dir)
        if name == "file":
            x = workloads.stored_batch(self.args.scores, self.args.text, 32)[1].log_probs
        elif name in ("phones-confident", "phones-long", "phones-one", "bpe-confident"):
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
            return partial(peer.log_z, self.inputs.graph(name).to_k2()), 8.0, peer.NO_PRUNING
        lang_dir, texts, _ = self._transcribed(name)
        if lang_dir not in self._peers:
            who, self._peers[lang_dir] = peer.mmi(lang_dir, self.scratch)
            print(f"The peer for {lang_dir.name} is {who}.")
        mmi = self._peers[lang_dir]
        return lambda scores, beam: mmi(scores, texts[: len(scores)], beam), 6.0, peer.NO_PRUNING

    def criteria(self) -> None:
        x, lists = (
            random_scores(32, 200, 500),
            [self.texts.nbest(32) for _ in range(self.repeats + 1)],
        )
        word_kl = WordKLLoss(self.bpe)
        works = {
            "LF-MMI": step(LFMMILoss(self.bpe), x, self.texts),
            "LF-bMMI": step(LFMMILoss(self.bpe, boost=0.1), x, self.texts),
            "LF-sMBR": step(LFSMBRLoss(self.bpe), x, self.texts),
            "Word KL, 16 hypotheses that differ in four words": step(
                lambda scores, _: word_kl(scores, None, [lists.pop()]), x
            ),
        }
        times = median_times(works, self.repeats)
        mmi = times.pop("LF-MMI")
        rows = [[name, f"{time / mmi:.2f} ×"] for name, time in times.items()]
        print_table([self._marked("On the row `bpe-random`", "bpe"), "Time, against LF-MMI"], rows)

    def teachers(self) -> None:
        bigram, fourgram = self._teachers(2, 500, self.repeats), self._teachers(4, 2000, 3)
        corner = "Made up" if "meetings" in self.inputs.made_up else ""
        rows = [[name, bigram[name], fourgram[name]] for name in bigram]
        print_table([corner, "Bigram, 500 leaves", "4-gram, 2,000 leaves"], rows)

    def _teachers(self, order: int, leaves: int, repeats: int) -> dict[str, str]:
        lang_dir, text = self.inputs.meetings(order)
        tree, *trees = workloads.biphone_trees(lang_dir, leaves, 5)
        compiler = MmiTrainingGraphCompiler(lang_dir, topology="chain", tree=tree)
        x, texts = random_scores(32, 150, leaves), Transcripts(text, 14)
        outputs = [random_scores(32, 150, leaves).detach() for _ in trees]

        def taught(combine: str) -> Work:
            loss = SequenceKLLoss(compiler, trees, combine=combine)
            return step(lambda scores, _: loss(scores, teachers=[*map(whole, outputs)]), x)

        targets = SequenceKLLoss(compiler, trees).targets([*map(whole, outputs)])
        works = {
            "LF-MMI": step(LFMMILoss(compiler), x, texts),
            "Sequence KL, sum": taught("sum"),
            "Sequence KL, product": taught("product"),
            "Sequence KL from targets that are already in memory": step(
                SequenceKLLoss(compiler), x, targets=targets
            ),
        }
        times = median_times(works, repeats)
        mmi = times.pop("LF-MMI")
        return {
            "Arcs over intersect states": f"{compiler.intersect(trees).graph.num_arcs:,}",
            "LF-MMI": duration(mmi),
            **{name: f"{time / mmi:.2f} ×" for name, time in times.items()},
            "Memory of the sum": f"{time_and_memory(works['Sequence KL, sum'])[1]:,.0f} MB",
        }

    def memory(self) -> None:
        loss, long_texts = LFMMILoss(self.bpe), Transcripts(self.inputs.bpe.text, 220)
        swedish = self.inputs.graph("swedish_chain")
        cases = {
            "BPE, 32 × 200, scores of standard deviation 60": (
                loss,
                (32, 200, 500, 60),
                self.texts,
            ),
            "BPE, 320 × 200": (loss, (320, 200, 500), self.texts),
            "BPE, 32 × 2,000, with 220 words an utterance": (loss, (32, 2000, 500), long_texts),
            "`swedish_chain`, 32 × 1,500": (
                log_z_on(swedish),
                (32, 1500, swedish.num_labels),
                None,
            ),
        }
        rows = []
        for name, (function, shape, texts) in cases.items():
            work = step(function, random_scores(*shape), texts)
            time = median_time(work, 1)
            title = self._marked(name, "swedish_chain" if texts is None else "bpe")
            rows.append([title, duration(time), f"{time_and_memory(work)[1]:,.0f} MB"])
        print_table(["One call", "Time", "Memory"], rows)

    def machine(self) -> None:
        tile, rounds = simd.zero_tile(1, np.float32), 20_000_000
        count = torch.get_num_threads()
        busy = partial(threads.for_each, lambda _: _multiply_add(tile, rounds), range(count))
        peak = count * rounds * 12 * 16 / median_time(busy, 3)
        print(f"\nFloat32 multiply-adds at peak: {peak / 1e9:.0f} billion a second.")
        graphs = {name: self.inputs.graph(name) for name in workloads.GRAPHS}
        for name, graph in {"bpe": self.bpe.denominator, **graphs}.items():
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
    row_names = [*PEER_ROWS, "bpe-torch"]
    known = f"the sections are {', '.join(SECTIONS)}; the rows are {', '.join(row_names)}"
    parser.add_argument("parts", nargs="*", help=f"{known} (default: all sections)")
    parser.add_argument("--threads", type=int, default=1, help="(default: 1)")
    parser.add_argument("--repeats", type=int, default=15, help="timed calls of ours")
    parser.add_argument(
        "--peer-repeats",
        type=int,
        default=3,
        help=f"of the peer, if a call takes under {SLOW_CALL:g} s; 0 leaves it out",
    )
    parser.add_argument("--no-check", action="store_true", help="do not compare with unpruned k2")
    real = parser.add_argument_group("a row named `file`, for a real CTC-topology model")
    real.add_argument("--scores", type=Path, help=".npz of frame scores; the first 32 are used")
    real.add_argument("--text", type=Path, help="their transcripts")
    real.add_argument("--lang-dir", type=Path, help="the model's")
    args = parser.parse_args()
    if set(args.parts) - {*SECTIONS, *row_names}:
        parser.error(known)
    if [args.scores, args.text, args.lang_dir].count(None) not in (0, 3):
        parser.error("give --scores, --text and --lang-dir together")
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    clock = "CPU time on one thread" if args.threads == 1 else f"time on {args.threads} threads"
    print(f"{names[0] if names else platform.machine()}, torch {torch.__version__}, {clock}")

    parts = ["file", *args.parts] if args.scores else args.parts or SECTIONS
    rows = [part for part in parts if part not in SECTIONS]
    if "peer" in parts:
        rows += [row for row in PEER_ROWS if row not in rows]
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(Path(scratch), args)
        try:
            if rows:
                benchmark.peer(rows)
        except (InputError, OSError) as error:
            parser.exit(1, f"{error}\n")
        for section in parts:
            if section in SECTIONS and section != "peer":
                getattr(benchmark, section)()


if __name__ == "__main__":
    main()
