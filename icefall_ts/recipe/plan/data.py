"""Stage 1 of an experiment: the tasks that prepare its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, as_on_disk
from icefall_ts.recipe.config import corpus_recipe
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.manifests import find_manifests
from icefall_ts.recipe.data import language
from icefall_ts.recipe.data.batches import Split
from icefall_ts.recipe.data.features import compute_features
from icefall_ts.recipe.data.prepare import hash_without_places, prepare_corpus
from icefall_ts.recipe.data.pronunciations import CMUDICT, GRAPHEMES
from icefall_ts.recipe.models.networks import NETWORKS, import_network
from icefall_ts.recipe.runner.stages import PREPARE
from icefall_ts.recipe.runner.tasks import Task
from icefall_ts.recipe.settings.data import BPE, CORPUS, LETTERS, TRAIN, LangSettings
from icefall_ts.recipe.settings.experiment import Settings


@dataclass(frozen=True)
class DataFiles:
    """What stage 1 leaves for the later ones.

    Attributes:
        splits, manifests: the features and transcripts, and the lhotse cuts, of each of `SPLITS`.
        lang, decoding_lang: the same tokens, with the words to train on and to recognise.
        lm, rescoring_lm: ARPA files, to search with and to rescore the lattices with.
    """

    splits: Mapping[str, Split]
    manifests: Mapping[str, Path]
    lang: Path
    decoding_lang: Path
    lm: Path
    rescoring_lm: Path | None = None


def plan_data(
    corpus: str, corpus_dir: PathLike | None, root: Path, settings: Settings
) -> tuple[list[Task], DataFiles]:
    source, data, lang = _source(corpus, corpus_dir, root), root / "corpus", root / "lang"
    manifests = {split: data / f"{split}.jsonl.gz" for split in SPLITS}
    splits = {s: Split(root / f"features/{s}.npz", data / f"{s}.txt") for s in SPLITS}
    tasks = []
    for network in {system.model.network for system in settings.systems.values()} - set(NETWORKS):
        import_network(network)  # A misspelt one should not wait for hours of preparation.

    def add(folder: str, function: Callable[..., None], /, **given: Any) -> None:
        tasks.append(Task(PREPARE, root / folder, function, given))

    def add_lm(folder: str, key: str, order: int, prune: float) -> Path:
        add(
            folder,
            language.prepare_lm,
            arpa=named_file(f"lm.{key}", getattr(settings.lm, key), CORPUS, TRAIN),
            corpus_arpa=data / "lm.arpa",
            sentences=data / "sentences.txt",
            texts=[named_file("lm.texts", name) for name in settings.lm.texts],
            letter_case=settings.corpus.letter_case,
            order=order,
            prune=prune,
        )
        return root / folder / "lm.arpa"

    named = {key: getattr(settings.corpus, key) for key in ("segments", "stm", "glm")}
    files = {key: named_file(f"corpus.{key}", name) for key, name in named.items() if name}
    if corpus == "lhotse":  # Its manifests may lie outside the corpus's folder.
        for split, paths in find_manifests(Path(source), settings.corpus).items():
            files |= {f"{split}-{number}": path for number, path in enumerate(paths)}
    of_corpus = {"name": corpus, "source": source, "settings": settings.corpus, "files": files}
    tasks.append(Task(PREPARE, data, prepare_corpus, of_corpus, essence=hash_without_places))
    function, given, decoding_words = _plan_lang(settings.lang, data)
    add("lang", function, sentences=data / "sentences.txt", **given)
    lm, second = add_lm("lm", "arpa", settings.lm.order, settings.lm.prune), None
    if settings.lm.rescoring:
        second = add_lm("rescoring-lm", "rescoring", settings.lm.rescoring_order, 0.0)
    add(
        "decoding-lang",
        language.prepare_decoding_lang,
        corpus=data,
        lang=lang,
        lm=lm,
        **decoding_words,
    )
    add("features", compute_features, manifests=manifests, settings=settings.features)
    return tasks, DataFiles(splits, manifests, lang, root / "decoding-lang", lm, second)


def _plan_lang(
    settings: LangSettings, data: Path
) -> tuple[Callable[..., None], dict[str, Any], dict[str, Any]]:
    """The task that writes lang/, what it is given, and what decoding-lang/ is given."""
    stamped = replace(settings, lexicon="", bpe_model="", dir="")  # Files count, not their names.
    words: dict[str, Any] = {"lexicon": None, "settings": stamped}
    if settings.dir:
        return (
            language.import_lang,
            {"files": _lang_files(settings.dir), "settings": stamped},
            words,
        )
    if settings.lexicon == BPE:
        model = named_file("lang.bpe_model", settings.bpe_model) if settings.bpe_model else None
        return language.prepare_word_piece_lang, {"model": model, "settings": stamped}, words
    kinds = CORPUS, BPE, CMUDICT, GRAPHEMES, LETTERS
    words["lexicon"] = named_file("lang.lexicon", settings.lexicon, *kinds)
    return language.prepare_lang, {"corpus_lexicon": data / "lexicon.txt", **words}, words


def _lang_files(name: str) -> dict[str, Path]:
    folder = as_on_disk(Path(name).expanduser()).resolve()
    if not folder.is_dir():
        raise InputError(f"lang.dir: there is no folder {folder}")
    if lacking := [file for file in language.LANG_FILES if not (folder / file).is_file()]:
        raise InputError(
            f"lang.dir: {folder} lacks {', '.join(lacking)}; finish it with icefall's prepare.sh, "
            "or give only its lexicon.txt as lang.lexicon, or its bpe.model as lang.bpe_model"
        )
    paths = (folder / file for file in (*language.LANG_FILES, *language.OTHER_LANG_FILES))
    return {path.name: path for path in paths if path.is_file()}


def named_file(key: str, value: str, *keywords: str) -> Path | str:
    """The file that a setting names, unless it is one of `keywords`."""
    if value in keywords:
        return value
    path = as_on_disk(Path(value).expanduser()).resolve()
    if not path.is_file():
        others = f"; besides a file it may be {' or '.join(keywords)}" if keywords else ""
        raise InputError(f"{key}: there is no file {path}{others}")
    return path


def _source(corpus: str, corpus_dir: PathLike | None, root: Path) -> Path | str:
    if corpus_recipe(corpus).synthetic:
        if corpus_dir is not None:
            raise InputError(f"the {corpus} corpus is made on the spot, and takes no --corpus-dir")
        return str(root / "corpus/audio")
    if corpus_dir is None:
        raise InputError(f"say where {corpus} lies, with --corpus-dir or ICEFALL_TS_DATA")
    source = Path(corpus_dir).resolve()
    if not source.is_dir():
        raise InputError(f"{corpus_dir}: there is no such folder, so {corpus} cannot be read")
    if source.is_relative_to(root):
        raise InputError(
            f"{source}: the corpus must lie apart from the experiment {root}, or above it"
        )
    return source
