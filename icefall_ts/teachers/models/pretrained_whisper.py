"""Whisper as a teacher. It is asked to transcribe one language, without timestamps."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import Tokens, token_lists
from icefall_ts.teachers.models.heads import after_start
from icefall_ts.teachers.models.pretrained_tokens import TokenMap

_MOST_TOKENS_A_SECOND = 25
"""Cuts short a search that repeats itself without end."""


class WhisperRecogniser(nn.Module):
    """The model, with its own front end and tokenizer."""

    def __init__(self, model: Any, front_end: Any, tokenizer: Any, language: str) -> None:
        super().__init__()
        self.model, self.front_end, self.tokenizer = model, front_end, tokenizer
        self.language, self.longest_seconds = language, front_end.chunk_length
        vocabulary, size = tokenizer.get_vocab(), model.config.vocab_size
        prompt = ["<|startoftranscript|>", f"<|{language}|>", "<|transcribe|>", "<|notimestamps|>"]
        english_only = getattr(model.generation_config, "is_multilingual", True) is False
        if prompt[1] not in vocabulary or (english_only and language != "en"):
            raise InputError(f'it has no language {language!r}; give a code such as "en"')
        if english_only:
            del prompt[1:3]
        self.prompt, self.end = [vocabulary[symbol] for symbol in prompt], tokenizer.eos_token_id
        self.symbols = {s: i for s, i in vocabulary.items() if i < size and i != self.end}
        self.special = set(range(self.end + 1, size))  # Languages, tasks and timestamps.
        self.digits = [
            index
            for symbol, index in self.symbols.items()
            if index < self.end and any(character in "0123456789" for character in symbol)
        ]
        self.most_tokens = model.config.max_target_positions - len(self.prompt)

    def posterior(self, audio: list[np.ndarray], tokens: TokenMap) -> "_WhisperPosterior":
        return _WhisperPosterior(self, self._encoded(audio), self._limit(audio), tokens)

    def hypotheses(
        self, audio: list[np.ndarray], size: int, spoken: bool
    ) -> list[list[tuple[str, float]]]:
        """For each utterance, texts with the exact log probability of their tokens.

        Args:
            spoken: Keep digits out of the search, so that numbers are written in words.
        """
        encoded = self._encoded(audio)
        found = self.search(encoded, size, self._limit(audio), self.digits if spoken else [])
        lists = []
        for utterance, memory in enumerate(encoded):
            beams = found[utterance * size : (utterance + 1) * size]
            beams = [list(tokens) for tokens in dict.fromkeys(map(tuple, beams))]
            log_ps = self.logits(memory.expand(len(beams), -1, -1), beams).log_softmax(dim=2)
            totals = [
                float(log_p[range(len(tokens) + 1), [*tokens, self.end]].sum())
                for log_p, tokens in zip(log_ps, beams)
            ]
            texts = [self.tokenizer.decode(y, clean_up_tokenization_spaces=False) for y in beams]
            lists.append(list(zip(texts, totals)))
        return lists

    def own_normalisation(self, text: str) -> str:
        """What Whisper's authors apply before scoring."""
        if self.language == "en" and self.tokenizer.english_spelling_normalizer is not None:
            return self.tokenizer.normalize(text)
        return self.tokenizer.basic_normalize(text)

    def logits(self, encoded: Tensor, tokens: Tokens) -> Tensor:
        """[B, U + 1, Whisper's outputs], after each prefix of its own `tokens`."""
        history = after_start(tokens, self.prompt, encoded.device)
        output = self.model(encoder_outputs=(encoded,), decoder_input_ids=history, use_cache=False)
        return output.logits[:, len(self.prompt) - 1 :].float()

    def search(self, encoded: Tensor, size: int, limit: int, banned: list[int]) -> list[list[int]]:
        """The `size` best token sequences of each utterance in turn, by beam search."""
        from transformers import GenerationConfig, GenerationMixin
        from transformers.modeling_outputs import BaseModelOutput

        not_speech = self.model.generation_config.suppress_tokens or []
        settings = GenerationConfig(
            num_beams=size,
            num_return_sequences=size,
            max_length=len(self.prompt) + limit,
            suppress_tokens=sorted({*not_speech, *self.special, *banned}),
            decoder_start_token_id=self.prompt[0],
            eos_token_id=self.end,
            pad_token_id=self.end,
        )
        # Whisper's own `generate` is made for long recordings, and not for n-best lists.
        rows = GenerationMixin.generate(
            self.model,
            generation_config=settings,
            encoder_outputs=BaseModelOutput(last_hidden_state=encoded),  # type: ignore[arg-type]
            attention_mask=encoded.new_ones(encoded.shape[:2], dtype=torch.long),
            decoder_input_ids=after_start([[]] * len(encoded), self.prompt, encoded.device),
        )
        ended = [[*row[len(self.prompt) :], self.end] for row in rows.tolist()]  # type: ignore[union-attr]
        return [row[: row.index(self.end)] for row in ended]

    def _encoded(self, audio: list[np.ndarray]) -> Tensor:
        rate = self.front_end.sampling_rate
        features = self.front_end(audio, sampling_rate=rate, return_tensors="pt").input_features
        return self.model.get_encoder()(features.to(self.model.device, self.model.dtype))[0]

    def _limit(self, audio: list[np.ndarray]) -> int:
        seconds = max(map(len, audio)) / self.front_end.sampling_rate
        return min(math.ceil(_MOST_TOKENS_A_SECOND * (seconds + 1)), self.most_tokens)


class _WhisperPosterior:
    """A `TokenPosterior` for one batch, in the student's ids."""

    def __init__(
        self, whisper: WhisperRecogniser, encoded: Tensor, limit: int, tokens: TokenMap
    ) -> None:
        self.whisper, self.encoded, self.limit, self.tokens = whisper, encoded, limit, tokens
        self.to_whisper = {ours: theirs for theirs, ours in tokens.to_student.items()}

    def __len__(self) -> int:
        return len(self.encoded)

    @torch.no_grad()
    def next_token(self, tokens: Tokens) -> Tensor:
        tokens = token_lists(tokens, len(self))
        # Whisper cannot follow a token that it lacks, or more tokens than its decoder holds.
        followed = []
        for sequence in tokens:
            known = [self.to_whisper.get(token) for token in sequence[: self.whisper.most_tokens]]
            followed.append(known[: [*known, None].index(None)])
        logits = self.whisper.logits(self.encoded, followed)  # type: ignore[arg-type]

        columns = {self.tokens.blank: self.whisper.end, **self.to_whisper}
        shared = logits[..., list(columns.values())]
        shape = len(self), max(map(len, tokens)) + 1, self.tokens.num_outputs
        moved = logits.new_full(shape, -math.inf)
        moved[:, : logits.size(1), list(columns)] = shared.log_softmax(dim=2)
        for utterance, prefix in enumerate(followed):
            moved[utterance, len(prefix) + 1 :] = -math.inf
        return moved

    @torch.no_grad()
    def best_tokens(self) -> list[list[int]]:
        found = self.whisper.search(self.encoded, 1, self.limit, banned=[])
        return [[self.tokens.to_student[token] for token in tokens] for tokens in found]
