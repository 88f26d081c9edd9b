"""What the `triton` backend would ask of a GPU: launches, bytes, registers and spills.

    python -m benchmarks.kernels [launches] [bytes] [registers]

It needs Triton, and no GPU. It counts, and times nothing. Its inputs are those of
`benchmarks.losses`.
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

from benchmarks import workloads
from benchmarks.measure import print_table
from benchmarks.triton_tools import Launches, compiled, counting_launches, tracing
from benchmarks.workloads import Transcripts, Workloads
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


def token_kl(student: str, teachers: bool, frames: int) -> Launches:
    """With a temperature, and either four CTC teachers and a `teacher_weight`, or targets."""
    tokens, lengths = [[1, 2, 3, 4]] * 4, [frames] * 4
    loss = TokenKLLoss(temperature=2, teacher_weight=0.5 if teachers else 1)
    given: dict[str, Any] = {"targets": random_scores(4, 5, 500).detach()}
    if teachers:
        given = {"teachers": [Scores(random_scores(4, frames, 500), lengths) for _ in range(4)]}
    shape = (4, frames, 500) if student == "CTC" else (4, frames, 5, 500)
    x, ranges = torch.randn(shape, requires_grad=True), torch.arange(5).repeat(4, frames, 1)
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

    def count(loss: Callable[..., torch.Tensor], frames: int) -> Launches:
        x, lengths = random_scores(4, frames, 500), [frames] * 4
        more = {}
        if isinstance(loss, SequenceKLLoss):
            more["teachers"] = [Scores(x.detach().roll(k, 2), lengths) for k in range(4)]
        elif isinstance(loss, WordKLLoss):
            more["teachers"] = [texts.nbest(4)]
        with counting_launches(run_kernels=False) as counted:
            loss(Scores(x, lengths), texts(4), **more).backward()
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
        counter(100)  # The first call also puts the denominator on the device.
        short, long = counter(100), counter(1000)
        total = str(long.total) if long.total == short.total else f"{short.total} to {long.total}"
        rows.append([name, str(len(long.kernels)), total])
    print_table(["Loss and gradient", "Triton kernels", "All launches"], rows)


def bytes_moved(inputs: Workloads) -> None:
    lang_dir, texts, _ = inputs.phones
    phones = MmiTrainingGraphCompiler(lang_dir)
    graphs = {
        "Phone numerator": phones.numerators(texts[:1]),
        "Phone denominator": phones.denominator,
        "BPE denominator": MmiTrainingGraphCompiler(inputs.bpe.lang_dir).denominator,
        **{f"`{name}`": inputs.graph(name) for name in workloads.GRAPHS},
    }
    rows = []
    for name, given in graphs.items():
        graph, traffic = given if isinstance(given, Graph) else given[0], []
        for frames in (3, 4):
            scores = Scores(random_scores(1, frames, graph.num_labels), [frames])
            with tracing() as traced:
                forward_backward(given, scores, backend="triton")
            traffic.append(traced)
        kilobytes = (traffic[1].bytes_moved - traffic[0].bytes_moved) / 1e3
        barriers, races = traffic[1].barriers - traffic[0].barriers, len(traffic[1].races)
        rows.append([name, f"{graph.num_arcs:,}", f"{kilobytes:,.0f}", str(barriers), str(races)])
    print_table(["One more frame of one utterance", "Arcs", "kB moved", "Barriers", "Races"], rows)


def registers(_: Workloads) -> None:
    graph = Graph.from_arcs([(0, 0, 0, 0.0)], {0: 0.0})
    with counting_launches(run_kernels=False) as counted:
        for dtype in (torch.float32, torch.float64):
            x = torch.zeros(1, 1, 1, dtype=dtype)
            for accuracy in (None, x):
                forward_backward(graph, Scores(x, [1]), backend="triton", accuracy=accuracy)
    variants = counted.kernels
    for student in ("CTC", "transducer"):
        variants += token_kl(student, False, 2).kernels
    binaries = compiled((variant, number) for variant in variants for number in (80, 90))
    rows = [
        [str(variant), f"sm_{number}", *map(str, binary[:3])]
        for (variant, number), binary in binaries.items()
    ]
    print_table(["Kernel", "For", "Registers", "Spilled bytes", "Shared bytes"], rows)


def main() -> None:
    sections = {"launches": launches, "bytes": bytes_moved, "registers": registers}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"{', '.join(sections)} (default: all)")
    args = parser.parse_args()
    if set(args.sections) - set(sections):
        parser.error(f"the sections are {', '.join(sections)}")
    os.environ["TRITON_INTERPRET"] = "1"
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Workloads(Path(scratch))
        for section in args.sections or sections:
            sections[section](inputs)


if __name__ == "__main__":
    main()
