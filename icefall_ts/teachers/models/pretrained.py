"""Pretrained recognisers from Hugging Face as teachers. transformers is imported on use."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from icefall_ts.engine.scores import Scores
from icefall_ts.errors import InputError, require
from icefall_ts.formats.files import PathLike
from icefall_ts.losses.token_kl import TokenPosterior
from icefall_ts.teachers.models.pretrained_ctc import CtcRecogniser
from icefall_ts.teachers.models.pretrained_tokens import Table, match_tokens
from icefall_ts.teachers.models.pretrained_whisper import WhisperRecogniser

_CASES: dict[str | None, Callable[[str], str]] = {"upper": str.upper, "lower": str.lower, None: str}


class PretrainedTeacher(nn.Module):
    """A frozen CTC model or Whisper, which hears audio through its own front end.

    If its tokens are the student's, call it and give the result to `TokenKLLoss`. Otherwise give
    its `nbest` lists to `WordKLLoss`.

    Args:
        name: A name on the Hugging Face hub, or a folder made by `save_pretrained`. Code that
            comes with a model is never run.
        tokens: The student's tokens.txt, or its symbols. Only token KL needs them.
        blank: The id of the student's blank.
        language: What Whisper is told that it hears.
        normalise: For the texts of `nbest`. "spoken" keeps the words that were said, without
            punctuation or digits. "own" is the model's own normalisation. Or give a function.
        case: Of those texts: "upper", "lower", or None to leave it.
    """

    def __init__(
        self,
        name: PathLike,
        tokens: Table | None = None,
        blank: int = 0,
        language: str = "en",
        normalise: str | Callable[[str], str] = "spoken",
        case: str | None = "upper",
    ) -> None:
        super().__init__()
        if not callable(normalise) and normalise not in ("spoken", "own"):
            raise InputError(f'normalise must be "spoken", "own" or a function, not {normalise!r}')
        if case not in _CASES:
            raise InputError(f'case must be "upper", "lower" or None, not {case!r}')
        self.name, self.normalise, self.case = os.fspath(name), normalise, case
        self.recogniser = _load(name, language).requires_grad_(False)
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
        return self.recogniser.posterior(self._samples(audio, lengths, sample_rate), self.token_map)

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
        samples = self._samples(audio, lengths, sample_rate)
        # A search cannot pass an overflow on to the loss, so it runs in the model's own precision.
        device = self.recogniser.model.device.type
        with torch.autocast("cuda" if device == "cuda" else "cpu", enabled=False):
            found = self.recogniser.hypotheses(samples, size, spoken=self.normalise == "spoken")
        lists = []
        for hypotheses in found:
            totals: dict[str, float] = {}
            for written, log_p in hypotheses:
                text = self._normalised(written)
                totals[text] = float(np.logaddexp(totals.get(text, -math.inf), log_p))
            lists.append(dict(sorted(totals.items(), key=lambda entry: -entry[1])[:size]))
        return lists

    def _normalised(self, text: str) -> str:
        if callable(self.normalise):
            text = self.normalise(text)
        elif self.normalise == "own":
            text = self.recogniser.own_normalisation(text)
        else:
            text = without_punctuation(text)
        return _CASES[self.case](" ".join(text.split()))

    def _samples(self, audio: Any, lengths: Any, sample_rate: int) -> list[np.ndarray]:
        """Each utterance's samples, at the model's rate."""
        is_batch = isinstance(audio, Iterable) and not isinstance(audio, str)
        utterances = list(audio) if is_batch else []
        if not utterances:
            raise InputError("audio must be a list of cuts or of arrays of samples, or [B, N]")
        if lengths is not None and len(lengths) != len(utterances):
            raise InputError(f"{len(lengths)} lengths were given for {len(utterances)} utterances")
        own_rate, longest = self.recogniser.front_end.sampling_rate, self.recogniser.longest_seconds
        batch = []
        for index, given in enumerate(utterances):
            if hasattr(given, "load_audio"):
                which, samples, rate = f"cut {given.id!r}", _cut_samples(given), given.sampling_rate
            else:
                which, rate = f"utterance {index}", sample_rate
                samples = _array(given, None if lengths is None else int(lengths[index]), which)
            if not np.isfinite(samples).all():
                raise InputError(f"{which} has samples that are not numbers")
            if len(samples) / rate > longest:
                raise InputError(
                    f"{which} lasts {len(samples) / rate:.1f} s, but {self.name} hears at most "
                    f"{longest} s; cut it into shorter ones"
                )
            if rate != own_rate and len(samples):
                # Slow to import. `formats.audio` would need soundfile, which this extra lacks.
                from scipy.signal import resample_poly

                samples = resample_poly(samples, own_rate, rate)
            batch.append(samples.astype(np.float32))
        return batch


def without_punctuation(text: str) -> str:
    """Apostrophes within a word stay. Notes in brackets, such as [music], go."""
    text = re.sub(r"\[[^\]]*\]|\([^)]*\)", " ", text.replace("’", "'"))
    kept = "".join(c if c == "'" or unicodedata.category(c)[0] in "LMN" else " " for c in text)
    return " ".join(word.strip("'") for word in kept.split() if word.strip("'"))


def _array(given: Any, length: int | None, which: str) -> np.ndarray:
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
    return samples[:length]


def _cut_samples(cut: Any) -> np.ndarray:
    if not cut.has_recording:
        raise InputError(f"cut {cut.id!r} has no recording, and a pretrained teacher needs audio")
    try:
        samples = cut.load_audio()
    except Exception as error:  # lhotse checks its input by assertions and by failing.
        raise InputError(f"cut {cut.id!r}: its audio cannot be loaded: {error}") from error
    return _array(samples, None, f"cut {cut.id!r}")


def _load(name: PathLike, language: str) -> CtcRecogniser | WhisperRecogniser:
    transformers = require(
        "transformers", "Install it with `pip install 'icefall_ts[pretrained]'`."
    )
    source = os.fspath(name)
    could_be_a_name = isinstance(name, str) and re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name)
    if not could_be_a_name and not Path(source).is_dir():
        raise InputError(f"{source}: no such folder")

    def part(loader: Any) -> Any:
        return loader.from_pretrained(source, trust_remote_code=False)

    try:
        kind = part(transformers.AutoConfig).model_type
        if kind == "whisper":
            loader = transformers.WhisperForConditionalGeneration
        else:
            loader = transformers.AutoModelForCTC
        model, report = loader.from_pretrained(
            source, trust_remote_code=False, output_loading_info=True
        )
        # transformers would fill these with random numbers. Only training uses the masks' value.
        missing = sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key)
        if missing:
            raise InputError(f"its files lack {missing[0]}, so it was not trained to recognise")
        front_end = part(transformers.AutoFeatureExtractor)
        tokenizer = part(transformers.AutoTokenizer)
        if kind == "whisper":
            return WhisperRecogniser(model.float(), front_end, tokenizer, language)
        return CtcRecogniser(model.float(), front_end, tokenizer)
    except Exception as error:  # transformers, its hub and its readers of files raise all kinds.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{source}: cannot be loaded as a CTC model or Whisper, with its feature extractor "
            f"and tokenizer: {cause}"
        ) from error
