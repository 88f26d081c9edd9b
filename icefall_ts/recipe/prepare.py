"""The first tasks of an experiment: manifests, filterbanks and the lang directory."""

import json
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.token_lm import token_sequences, write_token_lm
from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines, read_text, write_text
from icefall_ts.formats.lexicon import write_lexicon
from icefall_ts.formats.transcripts import read_transcripts, write_transcripts
from icefall_ts.recipe.corpora import CORPORA, SPLITS, Corpus
from icefall_ts.recipe.corpora.corpus import evenly_spaced
from icefall_ts.recipe.data import save_features
from icefall_ts.recipe.data_settings import CorpusSettings, FeatureSettings, LangSettings
from icefall_ts.recipe.progress import progress
from icefall_ts.recipe.tasks import hash_file, write_json

_MAX_UNKNOWN_SHARE = 0.2


def prepare_corpus(folder: Path, name: str, source: Path | str, settings: CorpusSettings) -> None:
    """Write {split}.jsonl.gz (lhotse cuts), {split}.txt, lexicon.txt, lm.arpa and summary.json.

    Args:
        source: the corpus's folder. As a string it is no input, but where to put synthetic speech.
    """
    corpus = CORPORA[name].prepare(Path(source), settings)
    _check_corpus(corpus, source)
    vocabulary = {entry.word for entry in corpus.lexicon}
    audio_hash = cache(hash_file)
    summary = {}
    for split in SPLITS:
        limit = settings.train_utterances if split == "train" else settings.test_utterances
        cuts = evenly_spaced(corpus.cuts[split], limit)
        for cut in cuts:  # With this, a manifest changes whenever its audio does.
            cut.custom = {"audio_sha256": audio_hash(Path(cut.recording.sources[0].source))}
        manifest = "".join(json.dumps(cut.to_dict()) + "\n" for cut in cuts)
        write_text(folder / f"{split}.jsonl.gz", manifest)
        texts = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
        write_transcripts(folder / f"{split}.txt", texts)
        words = [word for text in texts.values() for word in text]
        summary[split] = {
            "utterances": len(cuts),
            "speakers": len({cut.supervisions[0].speaker for cut in cuts}),
            "minutes": round(sum(cut.duration for cut in cuts) / 60, 2),
            "words": len(words),
            "unknown_words": _count_unknown(words, vocabulary, f"{source}, {split}"),
        }
    write_lexicon(folder / "lexicon.txt", corpus.lexicon)
    write_text(folder / "lm.arpa", read_text(corpus.language_model))
    write_json(folder / "summary.json", summary)


def _check_corpus(corpus: Corpus, source: Path | str) -> None:
    for split in SPLITS:
        if not corpus.cuts[split]:
            raise InputError(f"{source}: the {split} set holds no utterances")
    cuts = [cut for split in SPLITS for cut in corpus.cuts[split]]
    name, uses = Counter(cut.id for cut in cuts).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{source}: the utterance id {name} is used {uses} times")
    rates = {cut.sampling_rate: cut.recording.sources[0].source for cut in cuts}
    if len(rates) > 1:
        examples = "; ".join(f"{path} has {rate} Hz" for rate, path in rates.items())
        raise InputError(f"mixed sample rates, so resample the corpus to one: {examples}")


def _count_unknown(words: list[str], vocabulary: set[str], place: str) -> int:
    unknown = [word for word in words if word not in vocabulary]
    if not words:
        raise InputError(f"{place}: the transcripts hold no words")
    if len(unknown) > _MAX_UNKNOWN_SHARE * len(words):
        folded = {word.casefold() for word in vocabulary}
        cased = 2 * sum(word.casefold() in folded for word in unknown) > len(unknown)
        raise InputError(
            f"{place}: {len(unknown)} of {len(words)} words, such as {unknown[0]!r}, are not in "
            f"the lexicon{', which is in another letter case' if cased else ''}"
        )
    return len(unknown)


def compute_features(folder: Path, manifests: dict[str, Path], settings: FeatureSettings) -> None:
    """Write {split}.npz: log mel filterbanks, less a mean, over the training set's deviation."""
    scale = None
    for split in SPLITS:
        features, speakers = _filterbanks(manifests[split], settings.bins)
        if scale is None:
            training_mean = np.concatenate(list(features.values())).mean(0, dtype=np.float64)
        groups = defaultdict(list)
        for name in features:
            groups[speakers[name] if settings.subtract_mean == "speaker" else name].append(name)
        for names in groups.values():
            mean = np.concatenate([features[name] for name in names]).mean(0, dtype=np.float64)
            for name in names:
                features[name] -= training_mean if settings.subtract_mean == "global" else mean
        if scale is None:
            scale = np.concatenate(list(features.values())).std(dtype=np.float64) or 1.0
        save_features(folder / f"{split}.npz", {n: rows / scale for n, rows in features.items()})


def _filterbanks(manifest: Path, bins: int) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The features [T, F] and the speaker of each utterance."""
    from lhotse import Fbank, FbankConfig, MonoCut  # Slow to import.

    cuts: list[Any] = [MonoCut.from_dict(json.loads(line)) for _, line in read_lines(manifest)]
    rate = cuts[0].sampling_rate
    extractor = Fbank(FbankConfig(sampling_rate=rate, num_mel_bins=bins))
    features = {}
    for cut in progress(cuts, f"filterbanks of {manifest.name}"):
        try:
            features[cut.id] = extractor.extract(cut.load_audio(), rate)
        except Exception as error:  # Each of lhotse's audio backends fails in its own way.
            reason = str(error).strip().partition("\n")[0]
            path = cut.recording.sources[0].source
            raise InputError(f"{path}: damaged or too short audio: {reason}") from error
    return features, {cut.id: cut.supervisions[0].speaker for cut in cuts}


def prepare_lang(folder: Path, lexicon: Path, text: Path, settings: LangSettings) -> None:
    """Write a lang directory in icefall's layout, with the denominator's phone n-gram.

    A training word that the lexicon lacks becomes <UNK>, which is one phone of its own, SPN.
    """
    prepare_phone_lang(folder, lexicon, silence_probability=settings.silence_probability)
    texts = [" ".join(words) for words in read_transcripts(text, "text").values()]
    write_token_lm(folder, token_sequences(folder, texts), settings.phone_lm_order)
