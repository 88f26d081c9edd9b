"""Runs decode.py or train.py of a scratch copy, and measures what they do not report.

    probe.py --probe=decode FLAGS   also keeps the network's scores, as scores.npz
    probe.py --probe=train FLAGS    times updates in place of an epoch, and writes times.json

The copy must be first on the import path. FLAGS are those of its script.
"""

import importlib
import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.formats import write_frame_scores
from icefall_ts.formats.documents import write_json

_TIMED_BATCHES = 20


def decode_and_keep_scores() -> None:
    decode = importlib.import_module("decode")
    decode_one_batch, scores, folders = decode.decode_one_batch, {}, set()

    def keeping(params: Any, model: nn.Module, batch: dict[str, Any], **rest: Any) -> Any:
        def keep(_module: nn.Module, _inputs: Any, outputs: tuple[Tensor, Tensor]) -> None:
            for cut, log_probs, length in zip(batch["supervisions"]["cut"], *outputs):
                scores[cut.id] = log_probs[:length].cpu().numpy()

        folders.add(params.exp_dir)
        with model.register_forward_hook(keep):
            return decode_one_batch(params=params, model=model, batch=batch, **rest)

    decode.decode_one_batch = keeping
    decode.main()
    write_frame_scores(folders.pop() / "scores.npz", scores)


class Recorded(nn.Module):
    """Stands in for a network, so that `compute_loss` does nothing but the loss."""

    def __init__(self, log_probs: Tensor, lengths: Tensor) -> None:
        super().__init__()
        self.log_probs, self.lengths = nn.Parameter(log_probs.detach()), lengths

    def forward(self, x: Tensor, x_lens: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_probs, self.lengths


def time_training() -> None:
    train = importlib.import_module("train")

    def in_place_of_an_epoch(
        params: Any,
        model: nn.Module,
        optimizer: Any,
        ctc_graph_compiler: Any,
        mmi_graph_compiler: Any,
        train_dl: Any,
        **_: Any,
    ) -> None:
        device = next(model.parameters()).device

        def differentiate(network: nn.Module, batch: dict[str, Any]) -> None:
            compilers = ctc_graph_compiler, mmi_graph_compiler
            with train.torch_autocast(enabled=params.use_fp16):
                loss, _ = train.compute_loss(params, network, *compilers, batch, True)
            loss.backward()

        def update(batch: dict[str, Any]) -> None:
            differentiate(model, batch)
            optimizer.step()
            optimizer.zero_grad()

        def measure(batch: dict[str, Any]) -> dict[str, float]:
            frames = batch["supervisions"]["num_frames"]
            step = _seconds(lambda: update(batch))
            with torch.no_grad():
                recorded = Recorded(*model(batch["inputs"].to(device), frames.to(device)))
            loss = _seconds(lambda: differentiate(recorded, batch))
            return {"step": step, "loss": loss, "speech": float(frames.sum()) / 100}

        model.train()
        train.set_batch_count(model, 10**6)  # Past the network's warm-up.
        train_dl.sampler.seed = 0
        batches = itertools.islice(train_dl, _TIMED_BATCHES + 1)
        _, *timed = map(measure, batches)  # The first compiles kernels.
        means = {name: sum(each[name] for each in timed) / len(timed) for name in timed[0]}
        write_json(Path(params.exp_dir, "times.json"), means | {"device": str(device)})
        sys.exit()

    train.train_one_epoch = in_place_of_an_epoch
    train.main()


def _seconds(work: Callable[[], None]) -> float:
    def now() -> float:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = now()
    work()
    return now() - start


if __name__ == "__main__":
    probes = {"--probe=decode": decode_and_keep_scores, "--probe=train": time_training}
    (chosen,) = probes.keys() & sys.argv
    sys.argv.remove(chosen)
    probes[chosen]()
