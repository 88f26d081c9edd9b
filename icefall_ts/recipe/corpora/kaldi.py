"""Any corpus that has been prepared as Kaldi data directories."""

from functools import partial
from pathlib import Path
from typing import Any

from icefall_ts.formats.segments import read_data_dir
from icefall_ts.recipe.corpora.corpus import (
    Corpus,
    hold_out_speakers,
    missing_set,
    segment_cuts,
    splits_to_read,
)
from icefall_ts.recipe.corpora.left_out import name_left_out
from icefall_ts.recipe.corpora.sources import command_output
from icefall_ts.recipe.settings.data import CorpusSettings


def prepare_kaldi(folder: Path, settings: CorpusSettings, scratch: Path | None = None) -> Corpus:
    """Read the three directories that the settings name, or else train, dev and test."""
    data_dirs = {split: folder / settings.set_name(split) for split in splits_to_read(settings)}
    for split, data_dir in data_dirs.items():
        if not data_dir.is_dir():
            present = sorted(path.parent.name for path in folder.glob("*/wav.scp"))
            raise missing_set(f"{data_dir}: there is no such directory", split, present, settings)
    cuts = {split: data_dir_cuts(each, settings, scratch) for split, each in data_dirs.items()}
    if "dev" not in cuts:
        cuts["train"], cuts["dev"] = hold_out_speakers(cuts["train"], settings, folder)
    return Corpus(cuts)


def data_dir_cuts(
    folder: Path, settings: CorpusSettings | None = None, scratch: Path | None = None
) -> list[Any]:
    """Commands run only if the settings allow it. Empty segments are named, and left out."""
    allowed = scratch if settings and settings.allow_commands else None
    run_command = partial(command_output, scratch=allowed)
    segments, audio = read_data_dir(folder, run_command, keep_empty=True)
    segmented = {segment.recording for segment in segments}
    unused = (name for name in audio if name not in segmented)
    name_left_out(folder / "wav.scp", "recording", unused, "have no segments")
    return segment_cuts(segments, audio, folder)
