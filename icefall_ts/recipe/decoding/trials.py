"""The task in which dev chooses among a system's trials."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from icefall_ts.decode.grid import steadiest_minimum
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.scoring import word_errors

CHOICE = "choice.json"


def choose_trial(
    folder: Path,
    candidates: Mapping[str, Sequence[float]],
    hypotheses: Sequence[Path],
    transcripts: Path,
) -> None:
    """Write choice.json: each trial's WER on dev, and the point where it is low and steady.

    Args:
        hypotheses: of each point of the grid, with the last setting changing fastest.
    """
    ref = read_transcripts(transcripts, "text")
    counts = [word_errors(ref, read_transcripts(path, "text")) for path in hypotheses]
    shape = [len(values) for values in candidates.values()]
    best = steadiest_minimum(np.reshape([each.errors for each in counts], shape))
    chosen = {name: values[index] for (name, values), index in zip(candidates.items(), best)}
    wers = [each.wer for each in counts]
    write_json(folder / CHOICE, {"candidates": dict(candidates), "wers": wers, "chosen": chosen})


def read_choice(folder: Path) -> dict[str, float]:
    return read_json(folder / CHOICE)["chosen"]
