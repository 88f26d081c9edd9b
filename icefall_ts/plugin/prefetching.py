"""A recipe's loader that tells the loss of each batch before the model gets it."""

from collections.abc import Iterator
from typing import Any

from icefall_ts.losses import SequenceLoss


class Prefetching:
    """Stands in for a DataLoader, whose sampler and dataset it passes on."""

    def __init__(self, loader: Any, loss_fn: SequenceLoss) -> None:
        self._loader, self._loss_fn = loader, loss_fn

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for batch in self._loader:
            self._loss_fn.prefetch(batch["supervisions"]["text"])
            yield batch

    def __len__(self) -> int:
        return len(self._loader)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)
