"""The student's side of token KL beside torch's CTC loss, each with its gradient, on one thread.

python -m benchmarks.token_kl

Times are CPU time. With k2, a pruned transducer is timed beside k2's loss too.
"""

import argparse
import importlib.util

import torch
from torch import Tensor

from benchmarks.measure import duration, median_times, print_table
from icefall_ts import Scores, TokenKLLoss, functional

BATCH, FRAMES, OUTPUTS, TOKENS, RANGE = 32, 375, 500, 60, 5


def ctc_outputs(tokens: Tensor, noise: float, peak: float) -> Tensor:
    """Log-probabilities: Gaussian noise, plus `peak` on one alignment of `tokens`."""
    path = torch.zeros(BATCH, FRAMES, dtype=torch.long)
    path[:, torch.linspace(3, FRAMES - 3, TOKENS).long()] = tokens
    logits = noise * torch.randn(BATCH, FRAMES, OUTPUTS)
    logits.scatter_add_(2, path[..., None], logits.new_full((BATCH, FRAMES, 1), peak))
    return logits.log_softmax(dim=2)


def ctc_row(name: str, log_probs: Tensor, tokens: Tensor, repeats: int) -> list[str]:
    lengths, counts, sequences = [FRAMES] * BATCH, [TOKENS] * BATCH, tokens.tolist()
    teacher, loss_fn = Scores(ctc_outputs(tokens, 2, 20), lengths), TokenKLLoss(temperature=2)
    targets = loss_fn.targets([teacher], sequences)
    x = log_probs.requires_grad_()

    def in_torch() -> None:
        by_frame = x.transpose(0, 1)
        loss = torch.nn.functional.ctc_loss(by_frame, tokens, lengths, counts, reduction="sum")
        torch.autograd.grad(loss, x)

    def student() -> None:
        torch.autograd.grad(loss_fn(Scores(x, lengths), sequences, targets=targets), x)

    works = {"torch": in_torch, "student": student}
    works["teacher"] = lambda: loss_fn.targets([Scores(x, lengths)], sequences)
    return row(name, median_times(works, repeats), "torch")


def pruned_row(tokens: Tensor, repeats: int) -> list[str]:
    import k2

    lengths, sequences, loss_fn = [FRAMES] * BATCH, tokens.tolist(), TokenKLLoss(temperature=2)
    targets = loss_fn.targets([Scores(ctc_outputs(tokens, 2, 20), lengths)], sequences)
    starts = torch.linspace(0, TOKENS + 1 - RANGE, FRAMES).round().long()
    ranges = (starts[:, None] + torch.arange(RANGE)).repeat(BATCH, 1, 1)
    boundary = torch.tensor([[0, 0, TOKENS, FRAMES]] * BATCH)
    logits = torch.randn(BATCH, FRAMES, RANGE, OUTPUTS, requires_grad=True)

    def in_k2() -> None:
        loss = k2.rnnt_loss_pruned(logits, tokens, ranges, 0, boundary, reduction="sum")
        torch.autograd.grad(loss, logits)

    def student() -> None:
        log_p = functional.transducer_next_token(logits, lengths, sequences, ranges=ranges)
        torch.autograd.grad(loss_fn(log_p, sequences, targets=targets), logits)

    times = median_times({"k2": in_k2, "student": student}, repeats)
    return row(f"Transducer, pruned to {RANGE}, untrained", times, "k2")


def row(name: str, times: dict[str, float], peer: str) -> list[str]:
    ours, theirs, teacher = times["student"], times[peer], times.get("teacher")
    cells = [name, duration(theirs), duration(ours), f"{ours / theirs:.1f} ×"]
    return [*cells, "" if teacher is None else duration(teacher)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    torch.set_num_threads(1)
    torch.manual_seed(0)
    tokens, others = torch.randint(1, OUTPUTS, (2, BATCH, TOKENS))
    rows = [
        ctc_row("CTC, untrained", ctc_outputs(tokens, 1, 0), tokens, repeats),
        ctc_row("CTC, confident and right", ctc_outputs(tokens, 2, 20), tokens, repeats),
        ctc_row("CTC, confident and wrong", ctc_outputs(others, 10, 100), tokens, repeats),
    ]
    if importlib.util.find_spec("k2"):
        rows.append(pruned_row(tokens, repeats))
    print(
        f"torch {torch.__version__}; {BATCH} × {FRAMES} frames, {OUTPUTS} outputs, {TOKENS} tokens"
    )
    print_table(["Student", "Its own loss", "Token KL", "Ratio", "As a teacher"], rows)


if __name__ == "__main__":
    main()
