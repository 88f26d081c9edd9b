"""Speed and memory of the losses, forward and backward, on two threads.

    python -m benchmarks.losses [SECTION ...]

It reads graphs and text from ICEFALL_TS_DATA. The section `peer` needs k2. Times are medians of
wall-clock time, so run it on an idle machine.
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
from benchmarks.workloads import Transcripts, random_scores
from icefall_ts import (
    Graph,
    LFMMILoss,
    LFSMBRLoss,
    MmiTrainingGraphCompiler,
    Scores,
    SequenceKLLoss,
    WordKLLoss,
    forward_backward,
)
from icefall_ts.engine.cpu import simd, threads
from icefall_ts.engine.jit import kernel
from icefall_ts.engine.plan import Plan

GRAPHS = {"wsj_den": "wsj_den.fst.txt", "swedish_chain": "swedish_chain/den.fst"}


def whole(x: Tensor) -> Scores:
    return Scores(x, [x.size(1)] * len(x))


def step(loss: Callable[..., Tensor], x: Tensor, texts: Any = None, **more: Any) -> Work:
    """A forward and backward pass, on fresh transcripts if `texts` makes them."""

    def work() -> tuple[Tensor, ...]:
        return torch.autograd.grad(loss(whole(x), texts and texts(len(x)), **more).sum(), x)

    return work


def log_z_on(graph: Graph) -> Callable[..., Tensor]:
    return lambda scores, _: forward_backward(graph, scores).log_z


def check(name: str, x: Tensor, ours: Callable[..., Tensor], exact: Callable[..., Tensor]) -> None:
    """Stop unless our value and gradient for the first utterance equal unpruned k2's."""
    values = ours(x)[0], exact(x[:1]).sum()
    gradients = [torch.autograd.grad(value, x)[0] for value in values]
    gaps = abs(values[0] / values[1] - 1).item(), (gradients[0] - gradients[1]).abs().max().item()
    print(f"{name}: differs from unpruned k2 by {gaps[0]:.0e} (relative), gradient {gaps[1]:.0e}")
    if not (gaps[0] < 1e-4 and gaps[1] < 1e-3):
        sys.exit("the results disagree")


class Benchmark:
    def __init__(self, data: Path, scratch: Path, repeats: int, peer_repeats: int) -> None:
        self.data, self.scratch, self.repeats, self.peer_repeats = (
            data,
            scratch,
            repeats,
            peer_repeats,
        )
        self.bpe_dir = data / "reference/lang_bpe_500"
        self.bpe = MmiTrainingGraphCompiler(self.bpe_dir)
        # 22 words are about 45 tokens: ordinary speech, for 200 frames of 40 ms.
        self.texts = Transcripts((self.bpe_dir / "transcript_words.txt").read_text(), 22)
        self.x = random_scores(32, 200, 500)
        self.mmi = step(LFMMILoss(self.bpe), self.x, self.texts)

    @cached_property
    def graphs(self) -> dict[str, Graph]:
        return {name: Graph.from_openfst(self.data / "graphs" / p) for name, p in GRAPHS.items()}

    @cached_property
    def ami(self) -> list[str]:
        return workloads.ami_sentences(self.data)

    def peer(self) -> None:
        from benchmarks import peer

        name, their_mmi = peer.mmi(self.bpe_dir, self.scratch)
        print(f"The peer is {name}.")
        texts, ours = self.texts(32), LFMMILoss(self.bpe, reduction="none")
        exact = partial(their_mmi, texts=texts[:1], beam=peer.NO_PRUNING)
        check("lang_bpe_500", self.x, lambda x: ours(whole(x), texts), exact)

        def theirs(scores: Scores, texts: list[str]) -> Tensor:
            return their_mmi(scores.log_probs, texts, 6.0)

        def pruned(fsa: Any, scores: Scores, _: None) -> Tensor:
            return peer.log_z(fsa, scores.log_probs, 8.0)

        one, on_torch = random_scores(1, 200, 500), LFMMILoss(self.bpe, backend="torch")
        their_batch = step(theirs, self.x, self.texts)
        pairs = {
            "LF-MMI, `lang_bpe_500`, 32 x 200": (self.mmi, their_batch),
            "The same, batch of 1": (step(ours, one, self.texts), step(theirs, one, self.texts)),
            "The same, 32 x 200, `torch` backend": (
                step(on_torch, self.x, self.texts),
                their_batch,
            ),
        }
        for name, graph in self.graphs.items():
            x, fsa, log_z = random_scores(32, 150, graph.num_labels), graph.to_k2(), log_z_on(graph)
            exact = partial(peer.log_z, fsa, beam=peer.NO_PRUNING)
            check(name, x, lambda x, log_z=log_z: log_z(whole(x), None), exact)
            pairs[f"`{name}`, 32 x 150"] = step(log_z, x), step(partial(pruned, fsa), x)

        rows, peer_runs = [], {}
        for name, (our_work, their_work) in pairs.items():
            if their_work not in peer_runs:
                runs = [time_and_memory(their_work) for _ in range(self.peer_repeats)]
                peer_runs[their_work] = [*map(statistics.median, zip(*runs))]
            their_time, their_memory = peer_runs[their_work]
            time = median_time(our_work, 3 if "torch" in name else self.repeats)
            memory = time_and_memory(our_work)[1]
            times = [f"{1e3 * time:.1f} ms", f"{their_time:.2f} s", f"{their_time / time:.0f} x"]
            rows.append([name, *times, f"{memory:.0f} MB", f"{their_memory:.0f} MB"])
        print_table(["Work", "Ours", "Peer", "Ratio", "Our memory", "Peer's memory"], rows)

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
        for order, leaves in ((2, 500), (4, 2000)):
            self._teachers(order, leaves)

    def _teachers(self, order: int, leaves: int) -> None:
        lang_dir = workloads.phone_lang(self.scratch / f"ami-{order}", self.ami, order)
        tree, *trees = workloads.biphone_trees(lang_dir, leaves, 5)
        compiler = MmiTrainingGraphCompiler(lang_dir, topology="chain", tree=tree)
        took = seconds(
            lambda: [*map(Plan.of, (compiler.denominator, compiler.intersect(trees).graph))]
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
            "`lang_bpe_500`, 32 x 200": (loss, (32, 200, 500), self.texts),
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
        busy = partial(threads.for_each, lambda _: _multiply_add(tile, rounds), range(2))
        peak = 2 * rounds * 12 * 16 / median_time(busy, 3)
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

        timed = torch.utils.data.DataLoader(
            [0], num_workers=1, collate_fn=lambda _: self._mmi_time()
        )
        print(f"In a forked data-loader worker, which has one thread: {next(iter(timed))}.")
        if platform.machine() == "x86_64":
            target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
            print("Compiled for AVX2: ", end="", flush=True)
            command = [sys.executable, "-m", "benchmarks.losses", "quick"]
            subprocess.run(command, env={**os.environ, **target}, check=True)

    def quick(self) -> None:
        print(self._mmi_time())

    def _mmi_time(self) -> str:
        return f"LF-MMI on lang_bpe_500 takes {1e3 * median_time(self.mmi, self.repeats):.0f} ms"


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
    sections = ["peer", "criteria", "memory", "machine"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "sections", nargs="*", help=f"{', '.join(sections)} (the default), or quick"
    )
    parser.add_argument("--repeats", type=int, default=15, help="timed calls of ours")
    parser.add_argument("--peer-repeats", type=int, default=3, help="timed calls of the peer")
    args = parser.parse_args()
    if set(args.sections) - {*sections, "quick"}:
        parser.error(f"the sections are {', '.join(sections)} and quick")
    if not os.environ.get("ICEFALL_TS_DATA"):
        parser.error(
            "set ICEFALL_TS_DATA to the folder that holds reference/, graphs/ and corpora/"
        )
    torch.set_num_threads(2)
    torch.manual_seed(0)
    if args.sections != ["quick"]:
        names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        print(f"{names[0] if names else platform.machine()}, torch {torch.__version__}, 2 threads")
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(os.environ["ICEFALL_TS_DATA"])
        benchmark = Benchmark(data, Path(scratch), args.repeats, args.peer_repeats)
        for section in args.sections or sections:
            getattr(benchmark, section)()


if __name__ == "__main__":
    main()
