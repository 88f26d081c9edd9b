"""Languages, transcripts and scores for timing the losses where there is no corpus or model."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from icefall_ts.compile import (
    MmiTrainingGraphCompiler,
    prepare_phone_lang,
    token_sequences,
    write_token_lm,
)
from icefall_ts.engine import Graph, Scores
from icefall_ts.formats.lexicon import Pronunciation


class UncachedCompiler(MmiTrainingGraphCompiler):
    """Compiles every transcript afresh, as in the first epoch, however often it is timed."""

    def numerators(self, texts: Iterable[str], graph_scale: float = 1.0) -> list[Graph]:
        return [self.joint_numerator([self.word_ids(text)], graph_scale)[0] for text in texts]


def made_up_language(
    lang_dir: Path, num_outputs: int, tokens_per_word: int, silence: str | None, order: int = 2
) -> list[str]:
    """Write a lang directory with an n-gram P, and return the running words that P is from.

    Words and tokens follow Zipf's law. With `silence`, as for phones, every fourth word has two
    pronunciations.
    """
    rng = np.random.default_rng(0)

    def zipf(size: int, count: int) -> list[int]:
        odds = 1 / np.arange(5, size + 5)
        return rng.choice(size, count, p=odds / odds.sum()).tolist()

    num_tokens, num_words = num_outputs - (3 if silence else 2), 5000  # Less blank, SPN, silence.
    entries = []
    for word in range(num_words):
        # The rarest words begin with each token in turn, so that all are in use.
        tokens = [word % num_tokens] if word >= num_words - num_tokens else []
        tokens += zipf(num_tokens, int(rng.integers(1, 2 * tokens_per_word)))
        entries.append(Pronunciation(f"W{word}", tuple(f"T{token}" for token in tokens)))
        if silence and word % 4 == 0:
            tokens[-1] = (tokens[-1] + 1) % num_tokens
            entries.append(Pronunciation(f"W{word}", tuple(f"T{token}" for token in tokens)))
    prepare_phone_lang(lang_dir, entries, silence)
    words = [f"W{word}" for word in zipf(num_words, 50_000)]
    sentences = [" ".join(words[first : first + 20]) for first in range(0, len(words), 20)]
    write_token_lm(lang_dir, token_sequences(lang_dir, sentences), order)
    return words


def made_up_denominator(states: int, arcs: int, outputs: int) -> Graph:
    """Every state loops, and is entered by one output. The other arcs are random."""
    rng, loops = np.random.default_rng(0), np.arange(states)
    src, dst = (np.append(loops, rng.integers(states, size=arcs - states)) for _ in range(2))
    weight = -np.log(np.bincount(src))[src]
    return Graph(src, dst, dst % outputs, weight, np.zeros(states))


def random_scores(batch: int, frames: int, outputs: int, spread: float = 1.0) -> Tensor:
    """What an untrained model puts out."""
    return (spread * torch.randn(batch, frames, outputs)).log_softmax(dim=2).requires_grad_()


def confident_scores(
    compiler: MmiTrainingGraphCompiler, texts: Sequence[str], lengths: Sequence[int]
) -> Tensor:
    """Like a trained CTC model's: peaked on a random alignment of each transcript.

    The aligned output stands 10 nats above Gaussian noise of deviation 2 among 42 outputs, and more
    among more, for a posterior of about 0.95. An utterance with no alignment gets only the noise.
    """
    shape = len(texts), max(lengths), compiler.num_outputs
    guide, scores = torch.randn(shape), 2 * torch.randn(shape)
    guide[..., 0] += 1  # Most frames are blank,
    if "SIL" in compiler.tokens:
        guide[..., compiler.tokens.index("SIL")] -= 2  # and most words have no pause after them.
    peak = 10 + np.log(compiler.num_outputs / 42)
    for utterance, alignment in enumerate(compiler.align(Scores(guide, lengths), texts)):
        if alignment is not None:
            scores[utterance, np.arange(lengths[utterance]), compiler.outputs(alignment)] += peak
    return scores.log_softmax(dim=2).requires_grad_()
