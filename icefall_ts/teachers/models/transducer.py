"""A transducer as a `TokenPosterior`, with any of the decoders and joiners of icefall's recipes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import Tokens, sweep_joiner, token_lists
from icefall_ts.teachers.models.adapters import after_start
from icefall_ts.teachers.models.diagnosis import FAILURES
from icefall_ts.teachers.models.exports import one_line

Join = Callable[[Any, Tensor, Tensor], Tensor]
"""From a joiner, frames [B, T, D] and prefixes [B, U, D'] to the logits of all their pairs."""


def _pairs(frames: Tensor, prefixes: Tensor) -> tuple[Tensor, Tensor]:
    shape = (*frames.shape[:2], prefixes.size(1), -1)
    return frames[:, :, None].expand(shape), prefixes[:, None].expand(shape)


def _join_projected(joiner: Any, frames: Tensor, prefixes: Tensor) -> Tensor:
    """`zipformer`, and `pruned_transducer_stateless2` onwards, on inputs that it has projected."""
    return joiner(*_pairs(frames, prefixes), project_input=False)


def _join_pairs(joiner: Any, frames: Tensor, prefixes: Tensor) -> Tensor:
    """`pruned_transducer_stateless`."""
    return joiner(*_pairs(frames, prefixes))


def _join_sequences(joiner: Any, frames: Tensor, prefixes: Tensor) -> Tensor:
    """`transducer` and `transducer_stateless2`, which make the pairs themselves."""
    return joiner(frames, prefixes)


def _join_packed(joiner: Any, frames: Tensor, prefixes: Tensor) -> Tensor:
    """`transducer_stateless`, which takes lengths too and gives one row for each pair."""
    lengths = [torch.full((len(x),), x.size(1), device=x.device) for x in (frames, prefixes)]
    return joiner(frames, prefixes, *lengths)


def _way_to_join(joiner: Any, frame: Tensor, prefix: Tensor) -> tuple[Join, Tensor]:
    """The call that this joiner answers, and some logits [C]. It is tried on a few pairs."""
    causes = []
    for join in (_join_projected, _join_pairs, _join_sequences, _join_packed):
        try:
            frames, prefixes = frame.repeat(2, 3, 1), prefix.repeat(2, 4, 1)
            if join is _join_projected:
                frames, prefixes = joiner.encoder_proj(frames), joiner.decoder_proj(prefixes)
            logits = join(joiner, frames, prefixes)
            if logits.shape[:-1] in ((2, 3, 4), (2 * 3 * 4,)):
                return join, logits.flatten(0, -2)[0]
            causes.append(f"it gave {list(logits.shape)} for 2 × 3 frames and 2 × 4 prefixes")
        except FAILURES as error:
            if "out of memory" in str(error):
                raise
            causes.append(one_line(error))
    raise InputError(
        f"its joiner cannot be called as any of icefall's is ({causes[1]}). Wrap it in a module "
        "that turns frames and prefixes, both [B, T, U, D], into logits [B, T, U, C]"
    )


class Transducer:
    """One batch of encoded frames [B, T, D], with the model's decoder and joiner."""

    def __init__(self, model: Any, encoded: Tensor, lengths: Tensor, blank: int) -> None:
        self.decoder, self.joiner, self.blank = model.decoder, model.joiner, blank
        if hasattr(model, "frame_reducer"):
            encoded, lengths = _without_blank_frames(model, encoded, lengths, blank)
        self.frames, self.lengths = encoded, lengths
        try:
            start = self.decoder(after_start([[]], [blank], encoded.device))
        except FAILURES as error:
            raise InputError(f"its decoder fails on tokens [B, U]: {one_line(error)}") from error
        self._is_recurrent = not torch.is_tensor(start)  # Such a decoder returns its states too.
        self._way, self._some_logits = _way_to_join(
            self.joiner,
            encoded.new_zeros(encoded.size(2)),
            (start[0] if self._is_recurrent else start)[0, 0],
        )
        if self._way is _join_projected:
            self.frames = self.joiner.encoder_proj(encoded)

    def __len__(self) -> int:
        return len(self.lengths)

    @torch.no_grad()
    def next_token(self, tokens: Tokens) -> Tensor:
        tokens = token_lists(tokens, len(self))
        output = self.decoder(after_start(tokens, [self.blank], self.frames.device))
        prefixes = output[0] if self._is_recurrent else output
        prefixes = self._project(prefixes)

        def join(utterances: Tensor, frames: Tensor, prefix: Tensor) -> Tensor:
            window = self.frames[utterances[:, None], frames]
            return self._join(window, prefixes[utterances, prefix][:, None])[:, :, 0]

        return sweep_joiner(join, self.lengths.cpu().numpy(), tokens, self.blank, self._some_logits)

    @torch.no_grad()
    def best_tokens(self) -> list[list[int]]:
        """Greedy search, with at most one token a frame."""
        start = after_start([[]] * len(self), [self.blank], self.frames.device)
        history = (_States if self._is_recurrent else _Context)(self.decoder, start)
        path = []
        for frame in self.frames.split(1, dim=1):
            best = self._join(frame, self._project(history.prefix()))[:, 0].argmax(dim=2)
            history.extend(best, best != self.blank)
            path.append(best)
        paths = zip(torch.cat(path, dim=1).tolist(), self.lengths.tolist())
        return [[token for token in row[:length] if token != self.blank] for row, length in paths]

    def _project(self, prefixes: Tensor) -> Tensor:
        return self.joiner.decoder_proj(prefixes) if self._way is _join_projected else prefixes

    def _join(self, frames: Tensor, prefixes: Tensor) -> Tensor:
        """[B, T, U, C]."""
        logits = self._way(self.joiner, frames, prefixes)
        return logits.reshape(*frames.shape[:2], prefixes.size(1), -1)


class _Context:
    """What a stateless decoder knows in a search: the last `context_size` tokens."""

    def __init__(self, decoder: Any, start: Tensor) -> None:
        self.decoder, self.tokens = decoder, start.repeat(1, decoder.context_size)
        self.newest = torch.zeros_like(start)  # Its place among the tokens.

    def prefix(self) -> Tensor:
        """[B, 1, D]."""
        utterances = torch.arange(len(self.tokens), device=self.tokens.device)[:, None]
        return self.decoder(self.tokens)[utterances, self.newest]

    def extend(self, token: Tensor, emits: Tensor) -> None:
        """Both are [B, 1]."""
        is_full = self.newest == self.tokens.size(1) - 1
        tokens = torch.where(emits & is_full, self.tokens.roll(-1, dims=1), self.tokens)
        self.newest = torch.where(emits & ~is_full, self.newest + 1, self.newest)
        self.tokens = torch.where(emits, tokens.scatter(1, self.newest, token), tokens)


class _States:
    """The same for an LSTM, whose two states are [layers, B, H]."""

    def __init__(self, decoder: Any, start: Tensor) -> None:
        self.decoder = decoder
        self.output, self.states = decoder(start)

    def prefix(self) -> Tensor:
        return self.output

    def extend(self, token: Tensor, emits: Tensor) -> None:
        output, states = self.decoder(token, self.states)
        self.output = torch.where(emits[..., None], output, self.output)
        self.states = tuple(torch.where(emits, new, old) for new, old in zip(states, self.states))


def _without_blank_frames(
    model: Any, encoded: Tensor, lengths: Tensor, blank: int
) -> tuple[Tensor, Tensor]:
    """What the joiner of a recipe with blank skipping hears."""
    lengths = lengths.to(encoded.device)
    encoded = encoded[:, : int(lengths.max())]
    padding = torch.arange(encoded.size(1), device=encoded.device) >= lengths[:, None]
    smoothed = model.lconv(encoded, src_key_padding_mask=padding)
    frames, kept = model.frame_reducer(smoothed, lengths, model.ctc_output(encoded), blank_id=blank)
    return frames, kept.cpu()
