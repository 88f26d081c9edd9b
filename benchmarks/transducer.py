"""Time and memory of a transducer teacher and of its student's KL, at 1,000 seconds a batch.

python -m benchmarks.transducer [--device cuda]

The teacher is built to be confident: each token has one frame, and to miss it costs 4 nats. Its
joiner is 512 wide, as icefall's. "Every cell" is the exact sum over the whole lattice. It is timed
on one utterance, which also gives the error, and multiplied by the batch. Times are CPU time on
one thread, or wall-clock time on a GPU. Memory is what a step adds at its peak to the student's
logits, and includes their gradient.
"""

import argparse

import torch
from torch import Tensor, nn

from benchmarks.measure import duration, print_table, time_and_memory_on
from icefall_ts import TokenKLLoss, TokenTeachers, functional

BATCH, FRAMES, TOKENS, RANGE, WIDTH = 50, 500, 100, 5, 512
_SURE, _MISSED = 16.0, 4.0
"""By so many nats the blank leads the other outputs, and a token at its frame leads the blank."""


class Decoder(nn.Embedding):
    context_size = 1


class Joiner(nn.Module):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.output = nn.Linear(WIDTH, outputs)

    def forward(self, frames: Tensor, prefixes: Tensor) -> Tensor:
        return self.output((frames + prefixes).tanh())


class Teacher(nn.Module):
    """Each token has a random code. A frame shows it, and the decoder cancels the last one."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.codes = 0.3 * torch.randn(outputs, WIDTH).sign()
        self.codes[0] = 0
        self.decoder, self.joiner = Decoder.from_pretrained(-self.codes), Joiner(outputs)
        gain = (_SURE + _MISSED) / (self.codes[1] * self.codes[1].tanh()).sum()
        self.joiner.output.weight.data = gain * self.codes
        self.joiner.output.bias.data = _SURE * torch.eye(1, outputs)[0]

    def encoder(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return frames, lengths


@torch.no_grad()
def on_every_cell(model: Teacher, frames: Tensor, tokens: list[int]) -> Tensor:
    prefixes = model.decoder(torch.tensor([0, *tokens], device=frames.device))
    logits = model.joiner(frames[:, None], prefixes)
    return functional.transducer_next_token(logits[None], [FRAMES], [tokens])[0]


def measure(outputs: int, device: torch.device) -> list[str]:
    model, loss_fn, lengths = Teacher(outputs), TokenKLLoss(temperature=2), [FRAMES] * BATCH
    tokens = torch.stack([1 + torch.randperm(outputs - 1)[:TOKENS] for _ in range(BATCH)])
    frames, sequences = torch.zeros(BATCH, FRAMES, WIDTH), tokens.tolist()
    frames[:, torch.linspace(3, FRAMES - 3, TOKENS).long()] = model.codes[tokens]
    teachers, frames = TokenTeachers([model], "transducer").to(device), frames.to(device)

    (first,) = teachers(frames[:1], lengths[:1])
    exact = on_every_cell(model, frames[0], sequences[0])
    error = (first.next_token(sequences[:1])[0].exp() - exact.exp()).abs().sum(dim=1).max() / 2
    one, _ = time_and_memory_on(device, lambda: on_every_cell(model, frames[0], sequences[0]))

    starts = torch.linspace(0, TOKENS + 1 - RANGE, FRAMES).round().long()
    ranges = (starts[:, None] + torch.arange(RANGE)).repeat(BATCH, 1, 1).to(device)
    logits = torch.randn(BATCH, FRAMES, RANGE, outputs, device=device, requires_grad=True)
    targets = []

    def teach() -> None:
        targets.append(loss_fn.targets(teachers(frames, lengths), sequences))

    def learn(count: int = BATCH) -> None:
        x, y = logits[:count], sequences[:count]
        log_p = functional.transducer_next_token(x, lengths[:count], y, ranges=ranges[:count])
        loss = loss_fn(log_p, y, targets=targets[0][:count])
        del log_p  # As in a patched recipe, where only the loss outlives the forward pass.
        torch.autograd.grad(loss, x)

    teaching, taught = time_and_memory_on(device, teach)
    learn(1)  # Loads the kernels.
    learning, learnt = time_and_memory_on(device, learn)
    both = max(taught, learnt + 4e-6 * targets[0].numel())
    times = [duration(BATCH * one), duration(teaching), f"{error:.0e}", duration(learning)]
    return [f"{outputs:,}", *times, f"{taught:,.0f} MB", f"{both:,.0f} MB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outputs", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--device", type=torch.device, default="cpu")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rows = [measure(outputs, args.device) for outputs in args.outputs]
    print(f"torch {torch.__version__} on {args.device}; {BATCH} × {FRAMES} frames, {TOKENS} tokens")
    times = ["Teacher, every cell", "Teacher", "Largest error of a row", "Student's KL"]
    print_table(["Outputs", *times, "Teacher's memory", "Memory of both"], rows)


if __name__ == "__main__":
    main()
