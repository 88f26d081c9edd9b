"""Pretrained recognisers from Hugging Face as teachers. transformers is imported on use."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.losses.token_kl import TokenPosterior
from icefall_ts.teachers.cuts import Utterance, utterance_of
from icefall_ts.teachers.models.pretrained_ctc import CtcRecogniser
from icefall_ts.teachers.models.pretrained_files import load_recogniser
from icefall_ts.teachers.models.pretrained_text import (
    in_case,
    without_punctuation,
    without_sentence_marks,
)
from icefall_ts.teachers.models.pretrained_tokens import Table, match_tokens

logger = logging.getLogger(__name__)


class PretrainedTeacher(nn.Module):
    """A frozen CTC model or Whisper, which hears audio through its own front end.

    If its tokens are the student's, call it and give the result to `TokenKLLoss`. Otherwise give
    its `nbest` lists to `WordKLLoss`.

    Args:
        name: A name on the Hugging Face hub, or a folder made by `save_pretrained`. Code that
            comes with a model is never run.
        tokens: The student's tokens.txt, or its symbols. Only token KL needs them.
        blank: The id of the student's blank.
        language: What Whisper is told that it hears, or the adapter of a model such as MMS. By
            default Whisper takes that of its generation_config.json, or else that of the cut's
            supervisions, or else detects it.
        normalise: For the texts of `nbest`. "spoken" keeps the words that were said, without
            punctuation or digits. "own" is the model's own normalisation. Or give a function.
        case: Of those texts: "upper", "lower", or None to leave it.
    """

    def __init__(
        self,
        name: PathLike,
        tokens: Table | None = None,
        blank: int = 0,
        language: str | None = None,
        normalise: str | Callable[[str], str] = "spoken",
        case: str | None = "upper",
    ) -> None:
        super().__init__()
        if not callable(normalise) and normalise not in ("spoken", "own"):
            raise InputError(f'normalise must be "spoken", "own" or a function, not {normalise!r}')
        if case not in ("upper", "lower", None):
            raise InputError(f'case must be "upper", "lower" or None, not {case!r}')
        self.name, self.normalise, self.case = os.fspath(name), normalise, case
        self.recogniser = load_recogniser(name, language).requires_grad_(False)
        self.token_map = None
        if tokens is not None:
            symbols, special = self.recogniser.symbols, self.recogniser.special
            self.token_map = match_tokens(symbols, special, tokens, blank, self.name)
        self.eval()

    def train(self, mode: bool = True) -> "PretrainedTeacher":
        """It stays in eval mode, even inside a module that is put in training mode."""
        return super().train(False)

    @property
    def symbols(self) -> list[str]:
        """Its tokens, without the blank and special symbols: a table for a student to share."""
        ids, special = self.recogniser.symbols, self.recogniser.special
        return [symbol for symbol in sorted(ids, key=ids.__getitem__) if ids[symbol] not in special]

    @torch.no_grad()
    def forward(
        self, audio: Any, lengths: Tensor | Sequence[int] | None = None, sample_rate: int = 16000
    ) -> Scores | TokenPosterior:
        """One entry for the `teachers=` of `TokenKLLoss`, in the student's ids.

        Args:
            audio: lhotse cuts, or an array of samples for each utterance, or a padded [B, N].
            lengths: [B] samples, if `audio` is padded.
            sample_rate: Of arrays. Cuts know their own.
        """
        if self.token_map is None:
            raise InputError(
                f"{self.name} needs the student's table, as tokens=, to teach by token KL; "
                "without one, teach by `nbest` and WordKLLoss"
            )
        utterances = self._utterances(audio, lengths, sample_rate)
        return self.recogniser.posterior(utterances, self.token_map)

    @torch.no_grad()
    def nbest(
        self,
        audio: Any,
        lengths: Tensor | Sequence[int] | None = None,
        sample_rate: int = 16000,
        size: int = 4,
    ) -> list[dict[str, float]]:
        """One entry for the `teachers=` of `WordKLLoss`: text to log probability, best first.

        Hypotheses that are equal once normalised are added up, so a list may be shorter than
        `size`. The other arguments are those of `forward`.
        """
        if not isinstance(size, int) or size < 1:
            raise InputError(f"size must be a whole number above zero, not {size!r}")
        utterances = self._utterances(audio, lengths, sample_rate)
        # A search cannot pass an overflow on to the loss, so it runs in the model's own precision.
        device = self.recogniser.model.device.type
        with torch.autocast("cuda" if device == "cuda" else "cpu", enabled=False):
            found = self.recogniser.hypotheses(utterances, size, spoken=self.normalise == "spoken")
        lists = []
        for language, hypotheses in found:
            totals: dict[str, float] = {}
            for written, log_p in hypotheses:
                text = self._normalised(written, language)
                totals[text] = float(np.logaddexp(totals.get(text, -math.inf), log_p))
            lists.append(dict(sorted(totals.items(), key=lambda entry: -entry[1])[:size]))
        return lists

    def _normalised(self, text: str, language: str | None) -> str:
        if callable(self.normalise):
            text = self.normalise(text)
        elif isinstance(self.recogniser, CtcRecogniser):  # It spells as its training texts did.
            text = text if self.normalise == "own" else without_sentence_marks(text)
        elif self.normalise == "own":
            text = self.recogniser.own_normalisation(text, language)
        else:
            text = without_punctuation(text)
        return in_case(" ".join(text.split()), self.case, language)

    def _utterances(self, audio: Any, lengths: Any, sample_rate: int) -> list[Utterance]:
        """Each at the model's rate."""
        is_batch = isinstance(audio, Iterable) and not isinstance(audio, str)
        listed = list(audio) if is_batch else []
        if not listed:
            raise InputError("audio must be a list of cuts or of arrays of samples, or [B, N]")
        if lengths is not None and len(lengths) != len(listed):
            raise InputError(f"{len(lengths)} lengths were given for {len(listed)} utterances")
        if lengths is not None and hasattr(listed[0], "load_audio"):
            logger.warning("%s hears each cut whole, so `lengths` has no effect", self.name)
        own_rate, longest = self.recogniser.front_end.sampling_rate, self.recogniser.longest_seconds
        batch = []
        for index, given in enumerate(listed):
            if hasattr(given, "load_audio"):
                given = utterance_of(given)
            elif not isinstance(given, Utterance):
                which, length = f"utterance {index}", None if lengths is None else lengths[index]
                given = Utterance(which, _array(given, length, which), sample_rate, None)
            samples, rate = given.samples, given.sample_rate
            if not np.isfinite(samples).all():
                raise InputError(f"{given.name} has samples that are not numbers")
            if len(samples) / rate > longest:
                raise InputError(
                    f"{given.name} lasts {len(samples) / rate:.1f} s, but {self.name} hears at "
                    f"most {longest} s; cut it into shorter ones"
                )
            if rate != own_rate and len(samples):
                # Slow to import. `formats.audio` would need soundfile, which this extra lacks.
                from scipy.signal import resample_poly

                samples = resample_poly(samples, own_rate, rate)
            batch.append(given._replace(samples=samples.astype(np.float32), sample_rate=own_rate))
        return batch


def _array(given: Any, length: Any, which: str) -> np.ndarray:
    if torch.is_tensor(given) and given.is_floating_point():
        given = given.detach().float().cpu()
    samples = np.asarray(given)
    if samples.ndim == 2 and len(samples) == 1:
        samples = samples[0]
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(
            f"{which} is {samples.dtype} {list(samples.shape)}, but a pretrained teacher needs a "
            "list of utterances, each one channel of samples between -1 and 1, and not features"
        )
    if length is not None and not 0 <= length <= len(samples):
        raise InputError(f"{which} has length {length}, but {len(samples)} samples")
    return samples if length is None else samples[: int(length)]
