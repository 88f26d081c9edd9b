"""A CTC model of Hugging Face's, such as wav2vec 2.0 or HuBERT, as a teacher."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import ctc_log_probability
from icefall_ts.teachers.cuts import Utterance
from icefall_ts.teachers.models.pretrained_tokens import TokenMap

_SHORTEST_SECONDS = 0.1
"""Shorter audio is padded with silence, since a model's convolutions need some."""

_USUAL_SPECIAL_SYMBOLS = ("<pad>", "<unk>", "<s>", "</s>", "[PAD]", "[UNK]")
"""A tokenizer that was rebuilt from its vocab.json may not know them for what they are."""

_LEAST_LOG_P = -12.0
"""The search tries no token that is less likely than this at a frame."""


class CtcRecogniser(nn.Module):
    """The model, with its own front end and tokenizer."""

    longest_seconds = math.inf

    def __init__(self, model: Any, front_end: Any, tokenizer: Any, language: str | None) -> None:
        super().__init__()
        self.model, self.front_end, self.tokenizer = model, front_end, tokenizer
        self.language, size = language, model.config.vocab_size
        vocabulary = {s: i for s, i in tokenizer.get_vocab().items() if i < size}
        space = vocabulary.get(getattr(tokenizer, "word_delimiter_token", None))
        marks = {*tokenizer.all_special_ids, *(vocabulary.get(s) for s in _USUAL_SPECIAL_SYMBOLS)}
        ordinary = set(vocabulary.values()) - (marks - {space})
        self.blank = _blank(model.config.pad_token_id, tokenizer.pad_token_id, size, ordinary)
        self.symbols = {s: i for s, i in vocabulary.items() if i != self.blank}
        self.special = set(range(size)) - ordinary | {self.blank}

    def posterior(self, audio: list[Utterance], tokens: TokenMap) -> Scores:
        """Frame log posteriors of the student's tokens."""
        rows = [
            _in_columns(
                self._log_p(each.samples), tokens.to_student, tokens.num_outputs, tokens.blank
            )
            for each in audio
        ]
        if tokens.added_word_start is not None:
            rows = [_with_word_start(row, tokens.added_word_start, tokens.blank) for row in rows]
        return Scores(nn.utils.rnn.pad_sequence(rows, batch_first=True), [len(row) for row in rows])

    def hypotheses(
        self, audio: list[Utterance], size: int, spoken: bool
    ) -> list[tuple[str | None, list[tuple[str, float]]]]:
        """For each utterance, its language, and texts with the exact log P of their tokens."""
        outputs = self.model.config.vocab_size
        ordinary = {index: index for index in range(outputs) if index not in self.special}
        lists = []
        for each in audio:
            log_p = _in_columns(self._log_p(each.samples), ordinary, outputs, self.blank).cpu()
            Scores(log_p[None], [len(log_p)]).check_numbers("the pretrained teacher")
            found = prefix_search(log_p.numpy(), self.blank, 2 * size)
            scores = Scores(log_p.expand(len(found), -1, -1), [len(log_p)] * len(found))
            totals = ctc_log_probability(scores, found, self.blank).tolist()
            texts = [self.tokenizer.decode(list(tokens), group_tokens=False) for tokens in found]
            lists.append((self.language or each.language, list(zip(texts, totals))))
        return lists

    def _log_p(self, samples: np.ndarray) -> Tensor:
        """[T, C]. Utterances go one by one, because padding changes these models' outputs."""
        rate = self.front_end.sampling_rate
        samples = np.pad(samples, (0, max(int(_SHORTEST_SECONDS * rate) - len(samples), 0)))
        inputs = self.front_end(samples, sampling_rate=rate, return_tensors="pt")
        inputs = inputs.to(device=self.model.device, dtype=self.model.dtype)
        return self.model(**inputs).logits[0].float().log_softmax(dim=1)


def _blank(of_model: int | None, of_tokenizer: int | None, size: int, ordinary: set[int]) -> int:
    """transformers trains with the model's padding id as the blank, and decodes with the other.

    A model's id that names a letter is a default that was never set, unless there is no other.
    """
    outputs = [index for index in (of_model, of_tokenizer) if index is not None and index < size]
    if not outputs:
        raise InputError(
            f"it has no blank: neither pad_token_id in config.json ({of_model}) nor the "
            f"tokenizer's padding token ({of_tokenizer}) is one of its {size} outputs"
        )
    return next((index for index in outputs if index not in ordinary), outputs[0])


def _in_columns(log_p: Tensor, columns: dict[int, int], size: int, blank: int) -> Tensor:
    """[T, size]. An output with no column writes nothing, so its probability goes to the blank."""
    moved = log_p.new_full((len(log_p), size), -math.inf)
    moved[:, list(columns.values())] = log_p[:, list(columns)]
    others = [output for output in range(log_p.size(1)) if output not in columns]
    moved[:, blank] = log_p[:, others].logsumexp(dim=1)
    return moved


def _with_word_start(log_p: Tensor, space: int, blank: int) -> Tensor:
    """[1 + T, C]: scores that put a `space` before each word, from those that put one after it.

    Before the best path's first letter and after its last, a space counts as a blank. One more
    frame, in front, is sure of a space if there is any letter.
    """
    best = log_p.argmax(dim=1)
    letters = ((best != space) & (best != blank)).cumsum(dim=0)
    outside = (letters == 0) | ((letters == letters[-1]) & ((best == space) | (best == blank)))
    either = torch.logaddexp(log_p[:, blank], log_p[:, space])
    log_p[:, blank] = torch.where(outside, either, log_p[:, blank])
    log_p[:, space] = log_p[:, space].masked_fill(outside, -math.inf)
    first = torch.full_like(log_p[:1], -math.inf)
    first[0, space if letters[-1] else blank] = 0
    return torch.cat([first, log_p])


def prefix_search(log_p: np.ndarray, blank: int, width: int) -> list[tuple[int, ...]]:
    """The likeliest token sequences of CTC scores [T, C], by a beam of `width` prefixes."""
    # For each prefix, the probabilities that the frames so far end in a blank, and in a token.
    beam: dict[tuple[int, ...], list[float]] = {(): [1.0, 0.0]}
    for frame in log_p.astype(np.float64):
        p = np.exp(frame).tolist()
        likeliest = np.argsort(-frame)[: width + 1].tolist()
        tried = [token for token in likeliest if token != blank and frame[token] > _LEAST_LOG_P]
        grown: dict[tuple[int, ...], list[float]] = defaultdict(lambda: [0.0, 0.0])
        for prefix, (in_blank, in_token) in beam.items():
            grown[prefix][0] += (in_blank + in_token) * p[blank]
            if prefix:
                grown[prefix][1] += in_token * p[prefix[-1]]
            for token in tried:
                repeats = prefix[-1:] == (token,)
                before = in_blank if repeats else in_blank + in_token
                grown[(*prefix, token)][1] += before * p[token]
        kept = sorted(grown.items(), key=lambda entry: -sum(entry[1]))[:width]
        best = sum(kept[0][1])
        beam = {prefix: [each / best for each in ends] for prefix, ends in kept if any(ends)}
    return list(beam)
