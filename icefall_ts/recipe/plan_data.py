"""Stage 1 of an experiment: the tasks that prepare its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike
from icefall_ts.recipe import prepare
from icefall_ts.recipe.config import corpus_recipe
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.data import Split
from icefall_ts.recipe.settings import Settings
from icefall_ts.recipe.tasks import Task

PREPARE = 1


@dataclass(frozen=True)
class DataFiles:
    """What stage 1 leaves for the later ones.

    Attributes:
        splits, manifests: the features and transcripts, and the lhotse cuts, of each of `SPLITS`.
        lm, rescoring_lm: ARPA files, to search with and to rescore the lattices with.
    """

    splits: Mapping[str, Split]
    manifests: Mapping[str, Path]
    lang: Path
    lm: Path
    rescoring_lm: Path | None = None


def plan_data(
    corpus: str, corpus_dir: PathLike | None, root: Path, settings: Settings
) -> tuple[list[Task], DataFiles]:
    data, source = root / "corpus", _source(corpus, corpus_dir, root)
    manifests = {split: data / f"{split}.jsonl.gz" for split in SPLITS}
    splits = {s: Split(root / f"features/{s}.npz", data / f"{s}.txt") for s in SPLITS}
    for_corpus = {"name": corpus, "source": source, "settings": settings.corpus}
    for_features = {"manifests": manifests, "settings": settings.features}
    for_lang = {
        "lexicon": data / "lexicon.txt",
        "text": data / "train.txt",
        "settings": settings.lang,
    }
    tasks = [
        Task(PREPARE, data, prepare.prepare_corpus, for_corpus),
        Task(PREPARE, root / "features", prepare.compute_features, for_features),
        Task(PREPARE, root / "lang", prepare.prepare_lang, for_lang),
    ]
    return tasks, DataFiles(splits, manifests, root / "lang", data / "lm.arpa")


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
    if root.is_relative_to(source) or source.is_relative_to(root):
        raise InputError(f"{root} and {source}: the experiment and the corpus must lie apart")
    return source
