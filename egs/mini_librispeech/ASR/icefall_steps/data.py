"""Cuts and a lang directory as icefall's LibriSpeech recipes expect them, and a word graph."""

import json
from pathlib import Path

import numpy as np
from lhotse import CutSet, Fbank, FbankConfig, NumpyFilesWriter, fix_random_seed

from icefall_ts import InputError
from icefall_ts.compile import DecodingGraph, prepare_bpe_lang, token_sequences, write_token_lm
from icefall_ts.formats import read_lexicon, read_transcripts, write_lexicon, write_transcripts
from icefall_ts.formats.files import write_text
from icefall_ts.recipe.corpora.mini_librispeech import prepare_mini_librispeech
from icefall_ts.recipe.settings.data import CorpusSettings

MANIFESTS = {
    "train": "librispeech_cuts_train-clean-100.jsonl.gz",
    "dev": "librispeech_cuts_dev-clean.jsonl.gz",
    "test": "librispeech_cuts_test-clean.jsonl.gz",
}
"""The names under which icefall's data module looks for each set."""


class NormalisedFbank(Fbank):
    """Without the utterance's mean, and of about unit size: a small network learns much sooner."""

    def extract(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        features = super().extract(samples, sampling_rate)
        return (features - features.mean(axis=0)) / features.std(axis=0).mean()


def prepare_cuts(folder: Path, corpus_dir: Path, normalise: bool) -> None:
    """80 filterbanks and the transcripts of each set; and the corpus's lexicon and trigram.

    The same audio gives the same bytes, so a corpus that was only copied retrains nothing.
    """
    corpus = prepare_mini_librispeech(corpus_dir, CorpusSettings())
    if not corpus.lexicon or corpus.language_model is None:
        raise InputError(f"{corpus_dir}: needs a lexicon and a trigram; `run.sh` downloads both")
    write_lexicon(folder / "lexicon.txt", corpus.lexicon)
    (folder / "lm.arpa.gz").unlink(missing_ok=True)
    (folder / "lm.arpa.gz").symlink_to(corpus.language_model)
    extractor = (NormalisedFbank if normalise else Fbank)(FbankConfig(num_mel_bins=80))
    for split, cuts in corpus.cuts.items():
        words = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
        write_transcripts(folder / f"{split}.txt", words)
        if (folder / MANIFESTS[split]).exists():
            continue
        fix_random_seed(0)  # lhotse draws the names of the feature files.
        stored = CutSet.from_cuts(cuts).compute_and_store_features(
            extractor, folder / split, storage_type=NumpyFilesWriter
        )
        lines = [json.dumps(cut) + "\n" for cut in stored.to_dicts()]
        write_text(folder / MANIFESTS[split], "".join(lines))


def prepare_lang(folder: Path, transcripts: Path, lexicon: Path, vocab_size: int) -> None:
    """BPE units and their bigram P from the training text, with all the words of the lexicon."""
    texts = [" ".join(words) for words in read_transcripts(transcripts, "text").values()]
    words = {entry.word for entry in read_lexicon(lexicon)}
    prepare_bpe_lang(folder, texts, vocab_size, words=sorted(words))
    write_token_lm(folder, token_sequences(folder, texts))
    from icefall.lexicon import Lexicon

    Lexicon(folder)  # It writes Linv.pt, which two trainings at once must not both try.


def compile_graph(folder: Path, lang: Path, lm: Path) -> None:
    """The graph of a search with the word trigram, which icefall's decode.py does not offer."""
    DecodingGraph.compile(lang, lm, exclude=["<UNK>"]).save(folder / "graph.npz")
