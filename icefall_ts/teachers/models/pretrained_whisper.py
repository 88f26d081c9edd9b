"""Whisper as a teacher, without timestamps."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from icefall_ts.errors import InputError
from icefall_ts.losses.next_token import Tokens, token_lists
from icefall_ts.teachers.cuts import Utterance
from icefall_ts.teachers.models.adapters import after_start
from icefall_ts.teachers.models.pretrained_tokens import TokenMap

_MOST_TOKENS_A_SECOND = 25
"""Cuts short a search that repeats itself without end."""

_NO_SPEECH_THRESHOLD, _LOG_P_THRESHOLD = 0.6, -1.0
"""Whisper's authors take audio for silence if P(no speech) is over the first, and the mean log P
of its text under the second."""

_CONTROL = re.compile(r"<\|.*\|>")  # Languages, tasks and timestamps.
_LANGUAGE = re.compile(r"<\|[a-z]{2,3}\|>")


@dataclass(frozen=True)
class Encoded:
    """B utterances as the decoder needs them.

    Attributes:
        frames: [B, T, D].
        prompts: [B, P].
        limits: The most tokens that a search may give each.
        no_speech: The probability that each holds none.
    """

    frames: Tensor
    prompts: Tensor
    limits: list[int]
    no_speech: list[float]

    def select(self, rows: list[int]) -> "Encoded":
        limits, no_speech = [self.limits[r] for r in rows], [self.no_speech[r] for r in rows]
        return Encoded(self.frames[rows], self.prompts[rows], limits, no_speech)


class WhisperRecogniser(nn.Module):
    """The model, with its own front end and tokenizer."""

    def __init__(self, model: Any, front_end: Any, tokenizer: Any, language: str | None) -> None:
        super().__init__()
        self.model, self.front_end, self.tokenizer = model, front_end, tokenizer
        self.longest_seconds, size = front_end.chunk_length, model.config.vocab_size
        self._ids = {s: i for s, i in tokenizer.get_vocab().items() if i < size}
        self._languages = {s[2:-2]: i for s, i in self._ids.items() if _LANGUAGE.fullmatch(s)}
        self._is_multilingual = self._setting("is_multilingual", True)
        if "<|startoftranscript|>" not in self._ids:
            raise InputError("its tokenizer lacks Whisper's <|startoftranscript|>")

        own_language, self.task = self._configured()
        self.language = None if self._is_multilingual else "en"
        if (asked := language or own_language) is not None:
            if (code := self._code(asked)) is None or self.language not in (None, code):
                raise InputError(f'it has no language {asked!r}; give a code such as "en"')
            self.language = code

        self.end = tokenizer.eos_token_id
        # An added token is plain text, but the others write a space as Ġ, as a tokens.txt needs.
        self.symbols = {s.replace(" ", "Ġ"): i for s, i in self._ids.items() if i > self.end}
        self.symbols |= {s: i for s, i in self._ids.items() if i < self.end}
        added = {i for s, i in self.symbols.items() if i > self.end and not _CONTROL.fullmatch(s)}
        self.special = set(range(self.end + 1, size)) - (added - set(tokenizer.all_special_ids))
        self.digits = [
            index
            for symbol, index in self.symbols.items()
            if index < self.end and any(character in "0123456789" for character in symbol)
        ]
        self.most_tokens = model.config.max_target_positions - len(self._prompt(self.end))

    def posterior(self, audio: list[Utterance], tokens: TokenMap) -> "_WhisperPosterior":
        return _WhisperPosterior(self, self.encode(audio), tokens)

    def hypotheses(
        self, audio: list[Utterance], size: int, spoken: bool
    ) -> list[tuple[str | None, list[tuple[str, float]]]]:
        """For each utterance, its language, and texts with the exact log P of their tokens.

        Args:
            spoken: Keep digits out of the search, so that numbers are written in words.
        """
        encoded, codes = self.encode(audio), {i: code for code, i in self._languages.items()}
        found = self.search(encoded, size, self.digits if spoken else [])
        lists = []
        for row, is_silent in enumerate(self.silent(encoded)):
            language = self.language or codes[int(encoded.prompts[row, 1])]
            if is_silent:
                lists.append((language, [("", math.log(encoded.no_speech[row]))]))
                continue
            beams = found[row * size : (row + 1) * size]
            beams = [list(tokens) for tokens in dict.fromkeys(map(tuple, beams))]
            totals = self._totals(encoded.select([row] * len(beams)), beams)
            texts = [self.tokenizer.decode(y, clean_up_tokenization_spaces=False) for y in beams]
            lists.append((language, list(zip(texts, totals))))
        return lists

    def own_normalisation(self, text: str, language: str | None = "en") -> str:
        """What Whisper's authors apply before scoring."""
        is_english = language == "en" or self.task == "translate"
        if is_english and self.tokenizer.english_spelling_normalizer is not None:
            return self.tokenizer.normalize(text)
        return self.tokenizer.basic_normalize(text)

    def encode(self, audio: list[Utterance]) -> Encoded:
        rate, samples = self.front_end.sampling_rate, [each.samples for each in audio]
        features = self.front_end(samples, sampling_rate=rate, return_tensors="pt").input_features
        frames = self.model.get_encoder()(features.to(self.model.device, self.model.dtype))[0]
        start = after_start([[]] * len(audio), [self._ids["<|startoftranscript|>"]], frames.device)
        first = self._decode(frames, start)[:, 0].softmax(dim=1).cpu()  # A language, or no speech.
        prompts = [self._prompt(self._language_of(each, p)) for each, p in zip(audio, first)]
        limits = [math.ceil(_MOST_TOKENS_A_SECOND * (len(x) / rate + 1)) for x in samples]
        no_speech = [self._ids[s] for s in ("<|nospeech|>", "<|nocaptions|>") if s in self._ids]
        return Encoded(
            frames,
            start.new_tensor(prompts),
            [min(limit, self.most_tokens) for limit in limits],
            first[:, no_speech].sum(dim=1).tolist(),
        )

    def silent(self, encoded: Encoded) -> list[bool]:
        """Whether each utterance is silence, in which Whisper would make up words."""
        threshold = self._setting("no_speech_threshold", _NO_SPEECH_THRESHOLD)
        silent = [p > threshold for p in encoded.no_speech]
        if rows := [row for row, is_silent in enumerate(silent) if is_silent]:
            doubtful, least = (
                encoded.select(rows),
                self._setting("logprob_threshold", _LOG_P_THRESHOLD),
            )
            texts = self.search(doubtful, 1, banned=[])
            for row, tokens, total in zip(rows, texts, self._totals(doubtful, texts)):
                silent[row] = total / (len(tokens) + 1) < least
        return silent

    def logits(self, encoded: Encoded, tokens: Tokens) -> Tensor:
        """[B, U + 1, Whisper's outputs], after each prefix of its own `tokens`."""
        texts = after_start(tokens, [self.end], encoded.prompts.device)[:, 1:]
        logits = self._decode(encoded.frames, torch.cat([encoded.prompts, texts], dim=1))
        return logits[:, encoded.prompts.size(1) - 1 :]

    def search(self, encoded: Encoded, size: int, banned: list[int]) -> list[list[int]]:
        """The `size` best token sequences of each utterance in turn, by beam search."""
        from transformers import GenerationConfig, GenerationMixin
        from transformers.modeling_outputs import BaseModelOutput

        frames, first = encoded.frames, encoded.prompts.size(1)
        settings = GenerationConfig(
            num_beams=size,
            num_return_sequences=size,
            max_length=first + max(encoded.limits),
            suppress_tokens=sorted({*self._setting("suppress_tokens", []), *self.special, *banned}),
            decoder_start_token_id=self._ids["<|startoftranscript|>"],
            eos_token_id=self.end,
            pad_token_id=self.end,
        )
        # Whisper's own `generate` is made for long recordings, and not for n-best lists.
        rows = GenerationMixin.generate(
            self.model,
            generation_config=settings,
            encoder_outputs=BaseModelOutput(last_hidden_state=frames),  # type: ignore[arg-type]
            attention_mask=frames.new_ones(frames.shape[:2], dtype=torch.long),
            decoder_input_ids=encoded.prompts,
        )
        ended = [[*row[first:], self.end] for row in rows.tolist()]  # type: ignore[union-attr]
        limits = [limit for limit in encoded.limits for _ in range(size)]
        return [row[: min(row.index(self.end), limit)] for row, limit in zip(ended, limits)]

    def _decode(self, frames: Tensor, history: Tensor) -> Tensor:
        output = self.model(encoder_outputs=(frames,), decoder_input_ids=history, use_cache=False)
        return output.logits.float()

    def _totals(self, encoded: Encoded, texts: list[list[int]]) -> list[float]:
        """The log P of each text, with its end."""
        log_ps = self.logits(encoded, texts).log_softmax(dim=2)
        return [float(x[range(len(y) + 1), [*y, self.end]].sum()) for x, y in zip(log_ps, texts)]

    def _setting(self, name: str, default: Any) -> Any:
        value = getattr(self.model.generation_config, name, None)
        return default if value is None else value

    def _configured(self) -> tuple[str | None, str]:
        """The language and the task that its files give. Older ones force the prompt's ids."""
        language, task = self._setting("language", None), self._setting("task", None)
        if language is None and task is None:
            older = getattr(self.model.config, "forced_decoder_ids", None) or []
            forced = {index for _, index in self._setting("forced_decoder_ids", older)}
            language = next((code for code, i in self._languages.items() if i in forced), None)
            task = "translate" if self._ids.get("<|translate|>", -1) in forced else None
        return language, task or "transcribe"

    def _code(self, language: str) -> str | None:
        """Whisper's code for "fr", "French", "fr-CA" or "<|fr|>"; None if it has no such."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        name = re.split("[-_]", language.lower().strip("<|>"))[0]
        code = TO_LANGUAGE_CODE.get(name, name)
        return code if code in self._languages else None

    def _language_of(self, utterance: Utterance, first_token: Tensor) -> int:
        """The id of its language, given the probabilities [C] of the decoder's first token."""
        if code := self.language or self._code(utterance.language or ""):
            return self._languages.get(code, self.end)
        return max(self._languages.values(), key=first_token.tolist().__getitem__)

    def _prompt(self, language: int) -> list[int]:
        start, plain = self._ids["<|startoftranscript|>"], self._ids["<|notimestamps|>"]
        if not self._is_multilingual:
            return [start, plain]
        return [start, language, self._ids[f"<|{self.task}|>"], plain]


class _WhisperPosterior:
    """A `TokenPosterior` for one batch, in the student's ids."""

    def __init__(self, whisper: WhisperRecogniser, encoded: Encoded, tokens: TokenMap) -> None:
        self.whisper, self.encoded, self.tokens = whisper, encoded, tokens
        self.to_whisper = {ours: theirs for theirs, ours in tokens.to_student.items()}

    def __len__(self) -> int:
        return len(self.encoded.frames)

    @cached_property
    def _silent(self) -> list[bool]:
        return self.whisper.silent(self.encoded)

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
            if not tokens[utterance] and self._silent[utterance]:
                moved[utterance, 0] = -math.inf
                moved[utterance, 0, self.tokens.blank] = 0
        return moved

    @torch.no_grad()
    def best_tokens(self) -> list[list[int]]:
        twins = self.tokens.to_student
        without_twin = [index for index in self.whisper.symbols.values() if index not in twins]
        found = self.whisper.search(self.encoded, 1, without_twin)
        return [[] if silent else [twins[t] for t in y] for y, silent in zip(found, self._silent)]
