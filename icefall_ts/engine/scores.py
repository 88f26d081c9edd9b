"""A batch of frame scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from icefall_ts.engine.device import to_device
from icefall_ts.engine.postponed import Attempt, attempt, expect
from icefall_ts.errors import InputError

_HOST = "cpu"


class NotFiniteError(InputError):
    """A model's scores hold NaN or +inf."""


class Scores:
    """What a model says about a batch: a log score for each utterance, frame and output.

    Args:
        log_probs: [B, T, C]. They need not be normalised, and -inf forbids an output. Whatever
            lies past an utterance's length is ignored. Half precision is widened to float32.
        lengths: [B], in any order. They are kept on the CPU.
    """

    def __init__(self, log_probs: Tensor, lengths: Tensor | np.ndarray | Sequence[int]) -> None:
        if not torch.is_tensor(log_probs) or not log_probs.is_floating_point():
            raise InputError("log_probs must be a floating-point tensor [batch, frames, outputs]")
        if log_probs.dim() != 3 or log_probs.size(2) == 0:
            raise InputError(f"log_probs must be [batch, frames, outputs], not {log_probs.shape}")
        given = np.array(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
        whole = given.astype(np.int64)
        if given.shape != log_probs.shape[:1] or (whole != given).any():
            raise InputError(
                f"expected one whole-number length for each of {len(log_probs)} utterances, "
                f"not {given.tolist()}"
            )
        for index, length in enumerate(whole.tolist()):
            if not 0 <= length <= log_probs.size(1):
                raise InputError(
                    f"utterance {index} has length {length}, but log_probs has "
                    f"{log_probs.size(1)} frames; give the lengths after subsampling"
                )
        self.log_probs = log_probs if log_probs.dtype == torch.float64 else log_probs.float()
        self.host_lengths = whole
        self.reordered = False  # Whether rows may differ from those of the model's own tensor.
        self.outputs_id: str | None = None  # Their tokens, topology and tree, where that is known.
        self._checked: tuple[int, Attempt] | None = None

    @classmethod
    def from_k2(cls, dense_fsa_vec: Any) -> "Scores":
        """The segments of a k2.DenseFsaVec, in its order. Gradients flow back through it."""
        lengths = dense_fsa_vec.duration.cpu().numpy().astype(np.int64)
        packed, batch, frames = dense_fsa_vec.scores, len(lengths), int(lengths.max())
        # k2 packs the segments, with an extra column first, and after each an extra row. Those
        # rows go behind the batch.
        utterance = np.arange(batch).repeat(lengths + 1)
        t = np.arange(len(utterance)) - (np.cumsum(lengths + 1) - (lengths + 1))[utterance]
        rows = np.where(t < lengths[utterance], utterance * frames + t, batch * frames + utterance)
        padded = packed.new_zeros(batch * (frames + 1), packed.size(1) - 1)
        padded.index_copy_(0, to_device(rows, packed.device), packed[:, 1:])
        scores = cls(padded[: batch * frames].view(batch, frames, packed.size(1) - 1), lengths)
        scores.reordered = True
        return scores

    @classmethod
    def of(cls, scores: Any) -> "Scores":
        """Accept a `Scores` or a k2.DenseFsaVec."""
        if isinstance(scores, cls):
            return scores
        if hasattr(scores, "scores") and hasattr(scores, "duration"):
            return cls.from_k2(scores)
        raise InputError(
            f"expected Scores(log_probs, lengths) or a k2.DenseFsaVec, not {type(scores).__name__}"
        )

    def __len__(self) -> int:
        return len(self.host_lengths)

    @property
    def lengths(self) -> Tensor:
        """[B], on the CPU."""
        return torch.as_tensor(self.host_lengths)

    @property
    def num_outputs(self) -> int:
        return self.log_probs.size(2)

    @property
    def mask(self) -> Tensor:
        """[B, T]: true on real frames."""
        real = np.arange(self.log_probs.size(1)) < self.host_lengths[:, None]
        return to_device(real, self.log_probs.device)

    def with_log_probs(self, log_probs: Tensor) -> "Scores":
        """Other scores for the same frames."""
        return Scores(log_probs, self.host_lengths)

    def with_lengths(self, lengths: Tensor | np.ndarray) -> "Scores":
        """The same scores, of which other frames count."""
        other = Scores(self.log_probs, lengths)
        other.reordered = self.reordered
        return self if np.array_equal(other.host_lengths, self.host_lengths) else other

    def scaled(self, acoustic_scale: float) -> "Scores":
        """The scores multiplied by `acoustic_scale`."""
        if not 0 < acoustic_scale < float("inf"):
            raise InputError(f"acoustic_scale must be above zero, not {acoustic_scale}")
        return self if acoustic_scale == 1 else self.with_log_probs(self.log_probs * acoustic_scale)

    def detach(self) -> "Scores":
        """The same scores, cut off from autograd."""
        other = self.with_log_probs(self.log_probs.detach())
        other._checked = self._checked  # The two tensors count their changes together.
        return other

    def check_numbers(self, owner: str = "the model") -> None:
        """Raise if a real frame holds NaN or +inf. On a GPU this waits, unless a loss calls it."""
        if not holds_data(self.log_probs) or not self.log_probs.numel() or self._is_checked:
            return
        # The first test is enough unless the padding is to blame, and takes two launches.
        if not expect(all_usable(self.log_probs), lambda: not self._bad_frames().any()):
            utterance, frame = self._bad_frames().nonzero()[0].tolist()
            raise NotFiniteError(
                f"the scores of {owner} hold NaN or +inf at frame {frame} of utterance "
                f"{utterance}; check its features, or whether training has diverged"
            )
        self.mark_as_checked()

    def mark_as_checked(self) -> None:
        """Spare `check_numbers` its work, until the scores are changed in place."""
        if not self.log_probs.is_inference():  # Such a tensor does not count its changes.
            self._checked = self.log_probs._version, attempt()

    @property
    def _is_checked(self) -> bool:
        if self._checked is None:
            return False
        version, made_in = self._checked
        return version == self.log_probs._version and made_in.counts

    def _bad_frames(self) -> Tensor:
        return ~(self.log_probs.detach().amax(dim=2) < float("inf")) & self.mask

    def __repr__(self) -> str:
        return f"Scores({list(self.log_probs.shape)}, lengths={self.host_lengths.tolist()})"


def all_usable(log_probs: Tensor) -> Tensor:
    """One boolean: whether there is no NaN or +inf, even in the padding."""
    return log_probs.detach().amax() < float("inf")


def holds_data(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have a shape and a device but no values."""
    return not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def on_host(tensor: Tensor) -> bool:
    """Whether NumPy can read the tensor in place."""
    return tensor.device.type == _HOST and holds_data(tensor)
