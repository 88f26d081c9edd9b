"""The tasks between the flat start and the context-dependent models: alignments and trees."""

import logging
from pathlib import Path

import numpy as np
import torch
from scipy.fft import dct

from icefall_ts.compile import MmiTrainingGraphCompiler
from icefall_ts.errors import InputError
from icefall_ts.recipe.data import Split, load_features, plain_batches
from icefall_ts.recipe.model import SUBSAMPLING, Hardware
from icefall_ts.recipe.progress import progress
from icefall_ts.recipe.settings import TreeSettings
from icefall_ts.recipe.system import TrainedSystem
from icefall_ts.scoring.wer import listing
from icefall_ts.trees import TreeStats, grow_forest, grow_tree, load_alignments, save_alignments

logger = logging.getLogger(__name__)

_CEPSTRA = 13
_CONTEXT_WIDTHS = {"left-biphone": 2, "triphone": 3}


@torch.no_grad()
def align(
    folder: Path, system: TrainedSystem, hardware: Hardware, train: Split, lang: Path, topology: str
) -> None:
    """Write train.npz, the Viterbi alignments of a monophone system."""
    compiler = MmiTrainingGraphCompiler(lang, topology=topology)
    model, utterances = system.load_model(hardware.device), train.load()
    alignments = {}
    for batch in progress(list(plain_batches(utterances)), "alignment"):
        scores = hardware.score(model, batch.features, batch.lengths)
        for utterance, alignment in zip(batch.utterances, compiler.align(scores, batch.texts)):
            if alignment is not None:
                alignments[utterance.name] = alignment
    if not alignments:
        raise InputError(f"{train.text}: no utterance is long enough for its transcript")
    if failed := [utterance.name for utterance in utterances if utterance.name not in alignments]:
        logger.warning("too short for the transcript, so not trained on: %s", listing(failed))
    save_alignments(folder / "train.npz", alignments)


def build_trees(
    folder: Path,
    settings: TreeSettings,
    seed: int,
    features: Path,
    alignments: Path,
    lang: Path,
    topology: str,
) -> None:
    """Write NAME.npz for each tree. The questions come from clustering the phones."""
    compiler, width = (
        MmiTrainingGraphCompiler(lang, topology=topology),
        _CONTEXT_WIDTHS[settings.context],
    )
    stats = TreeStats(compiler.tokens, width, compiler.topology.num_states)
    filterbanks = load_features(features)
    for name, alignment in load_alignments(alignments).items():
        stats.add(_cepstra(filterbanks[name], alignment.num_frames), alignment)
    if settings.method == "greedy":
        trees = [grow_tree(stats, settings.leaves, min_count=settings.min_count)]
    else:
        trees = grow_forest(
            stats,
            settings.forest_size,
            settings.leaves,
            n_best=settings.n_best,
            min_count=settings.min_count,
            seed=int(np.random.default_rng([seed, settings.seed]).integers(2**31)),
        )
    for name, tree in zip(settings.names(folder.name), trees):
        tree.save(folder / f"{name}.npz")


def _cepstra(filterbanks: np.ndarray, num_frames: int) -> np.ndarray:
    """[T, 26]: the mean and slope of the cepstra in each output frame.

    A tree models each leaf by a diagonal Gaussian, which neighbouring filterbank bins do not fit.
    """
    cepstra = dct(filterbanks, norm="ortho")[:, :_CEPSTRA]
    rows = np.arange(num_frames * SUBSAMPLING).clip(max=len(cepstra) - 1)
    frames = cepstra[rows].reshape(num_frames, SUBSAMPLING, -1)
    return np.hstack([frames.mean(1), frames[:, -1] - frames[:, 0]])
