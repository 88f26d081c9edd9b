"""What the `triton` backend would ask of a GPU: launches, bytes, registers and spills.

    python -m benchmarks.kernels [launches] [bytes] [registers]

It needs Triton and ICEFALL_TS_DATA, and no GPU. It counts, and times nothing.
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks import workloads
from benchmarks.measure import print_table
from benchmarks.triton_tools import compiled, counting_launches, tracing
from benchmarks.workloads import Transcripts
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
from icefall_ts.cli.doctor_workloads import random_scores


def launches(data: Path) -> None:
    lang_dir = data / "reference/lang_bpe_500"
    compiler = MmiTrainingGraphCompiler(lang_dir)
    texts = Transcripts((lang_dir / "transcript_words.txt").read_text(), 22)

    def count(loss: Callable[..., torch.Tensor], frames: int) -> list[int]:
        x, lengths = random_scores(4, frames, 500), [frames] * 4
        more = {}
        if isinstance(loss, SequenceKLLoss):
            more["teachers"] = [Scores(x.detach().roll(k, 2), lengths) for k in range(4)]
        elif isinstance(loss, WordKLLoss):
            more["teachers"] = [texts.nbest(4)]
        with counting_launches(run_kernels=False) as counted:
            loss(Scores(x, lengths), texts(4), **more).backward()
        return [len(counted.kernels), counted.total]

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
    rows = []
    for name, loss in losses.items():
        count(loss, 100)  # The first call also puts the denominator on the device.
        rows.append([name, *map(str, [*count(loss, 100), count(loss, 1000)[1]])])
    print_table(["Loss and gradient", "Triton", "All, 100 frames", "All, 1,000 frames"], rows)


def bytes_moved(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        phones = MmiTrainingGraphCompiler(workloads.librispeech_lang(Path(scratch), data))
    bpe = MmiTrainingGraphCompiler(data / "reference/lang_bpe_500")
    graphs = {
        "Phone numerator": phones.numerators(workloads.librispeech_batch(data, 32)[0][:1]),
        "Phone denominator": phones.denominator,
        "`lang_bpe_500`": bpe.denominator,
        **{name: Graph.from_openfst(data / path) for name, path in workloads.GRAPHS.items()},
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


def registers(_: Path) -> None:
    graph = Graph.from_arcs([(0, 0, 0, 0.0)], {0: 0.0})
    with counting_launches(run_kernels=False) as counted:
        for dtype in (torch.float32, torch.float64):
            x = torch.zeros(1, 1, 1, dtype=dtype)
            for accuracy in (None, x):
                forward_backward(graph, Scores(x, [1]), backend="triton", accuracy=accuracy)
    binaries = compiled((variant, number) for variant in counted.kernels for number in (80, 90))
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
    data = workloads.data_folder(parser)
    os.environ["TRITON_INTERPRET"] = "1"
    torch.manual_seed(0)
    for section in args.sections or sections:
        sections[section](data)


if __name__ == "__main__":
    main()
