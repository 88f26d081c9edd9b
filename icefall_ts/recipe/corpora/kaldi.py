"""Any corpus that has been prepared as Kaldi data directories."""

from pathlib import Path
from typing import Any

from icefall_ts.formats.segments import read_data_dir
from icefall_ts.recipe.corpora.corpus import SPLITS, Corpus, segment_cuts
from icefall_ts.recipe.settings.data import CorpusSettings


def prepare_kaldi(folder: Path, settings: CorpusSettings) -> Corpus:
    """Read the three directories that the settings name, or else train, dev and test."""
    return Corpus({split: data_dir_cuts(folder / settings.set_name(split)) for split in SPLITS})


def data_dir_cuts(folder: Path) -> list[Any]:
    return segment_cuts(*read_data_dir(folder), folder)
