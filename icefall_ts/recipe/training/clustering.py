"""The tasks between the flat start and the context-dependent models: alignments and trees."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.fft import dct

from icefall_ts import trees
from icefall_ts.compile import state_occupancy
from icefall_ts.compile.vocabulary import Vocabulary
from icefall_ts.decode import mbr_decode, read_lattices
from icefall_ts.errors import InputError
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.progress import progress
from icefall_ts.recipe.corpora.left_out import LEFT_OUT, listing_left_out, name_left_out
from icefall_ts.recipe.data.batches import Split, Utterance, plain_batches
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.runner.sharing import share_out
from icefall_ts.recipe.settings.experiment import TreeSettings
from icefall_ts.recipe.settings.limits import STAMPED_IF_SET
from icefall_ts.recipe.settings.training import SUBSAMPLING
from icefall_ts.trees import Tree, TreeStats, load_alignments, save_alignments

_IN_A_SHARD = 5000  # Utterances. An interruption loses no more than these.
_CEPSTRA = 13
_CONTEXT_WIDTHS = {"left-biphone": 2, "triphone": 3}
_OOV = "<UNK>"


def align(
    folder: Path, system: TrainedSystem, hardware: Hardware, train: Split, lang: Path, topology: str
) -> None:
    """Write train.npz, the Viterbi alignments of a monophone system, by way of shards."""
    names, whole = [utterance.name for utterance in train.load()], folder / "train.npz"
    shards = [folder / f"shard-{n:06d}.npz" for n in range(math.ceil(len(names) / _IN_A_SHARD))]
    if not whole.exists():
        share_out(
            partial(_align_shards, shards, system, hardware, train, lang, topology), len(shards)
        )
        found = {name: each for path in shards for name, each in load_alignments(path).items()}
        if not found:
            raise InputError(f"{train.text}: no utterance is long enough for its transcript")
        with listing_left_out(folder / LEFT_OUT):
            failed = (name for name in names if name not in found)
            name_left_out(train.text, "utterance", failed, "are too short for the transcript")
        save_alignments(whole, found)
    for path in shards:
        path.unlink(missing_ok=True)


@torch.no_grad()
def _align_shards(
    shards: Sequence[Path],
    system: TrainedSystem,
    hardware: Hardware,
    train: Split,
    lang: Path,
    topology: str,
    rank: int,
    world_size: int,
) -> None:
    """The shards go from short to long, so that their batches need little padding."""
    compiler, model = load_compiler(lang, topology=topology), system.load_model(hardware.device)
    utterances = sorted(train.load(system.subsampling), key=lambda utterance: utterance.num_frames)
    due = [n for n in range(rank, len(shards), world_size) if not shards[n].exists()]
    for shard in progress(due, "alignment", unit="shard", disable=rank > 0):
        alignments = {}
        for batch in plain_batches(utterances[shard * _IN_A_SHARD : (shard + 1) * _IN_A_SHARD]):
            scores = hardware.score(model, batch.features, batch.lengths)
            for utterance, alignment in zip(batch.utterances, compiler.align(scores, batch.texts)):
                if alignment is not None:
                    alignments[utterance.name] = alignment
        save_alignments(shards[shard], alignments)


@dataclass(frozen=True)
class AlignedSpeech:
    """What the statistics of a tree are gathered from.

    Attributes:
        soften_with: the aligner, for forward-backward statistics; None for Viterbi ones.
    """

    train: Split
    alignments: Path
    lang: Path
    topology: str
    context: str
    soften_with: TrainedSystem | None
    hardware: Hardware
    subsampling: int = field(default=SUBSAMPLING, metadata=STAMPED_IF_SET)  # The aligner's.

    def statistics(self, weights: Mapping[str, np.ndarray] | None = None) -> TreeStats:
        """With `weights`, each frame counts as much as they say."""
        compiler = load_compiler(self.lang, topology=self.topology)
        width, alignments = _CONTEXT_WIDTHS[self.context], load_alignments(self.alignments)
        stats = TreeStats(compiler.tokens, width, compiler.topology.num_states)
        by_name = {utterance.name: utterance for utterance in self.train.load(self.subsampling)}
        for utterance, scores in self._scored([by_name[name] for name in alignments]):
            alignment = alignments[utterance.name]
            frames = _cepstra(utterance.features, alignment.num_frames, self.subsampling)
            counts = None if weights is None else weights[utterance.name]
            if scores is None:
                stats.add(frames, alignment, counts)
            else:
                occupancy = state_occupancy(compiler, scores, alignment, width)
                stats.add_occupancy(frames, *occupancy, counts)
        return stats

    @torch.no_grad()
    def _scored(
        self, utterances: Sequence[Utterance]
    ) -> Iterator[tuple[Utterance, torch.Tensor | None]]:
        if self.soften_with is None:
            yield from ((utterance, None) for utterance in utterances)
            return
        model = self.soften_with.load_model(self.hardware.device)
        for batch in plain_batches(utterances):
            scores = self.hardware.score(model, batch.features, batch.lengths).log_probs
            yield from ((u, rows[: u.num_frames]) for u, rows in zip(batch.utterances, scores))


def gather_statistics(folder: Path, speech: AlignedSpeech) -> None:
    """Write stats.npz, which all trees of one topology and context share."""
    speech.statistics().save(folder / "stats.npz")


def build_trees(
    folder: Path,
    settings: TreeSettings,
    seed: int,
    statistics: Path,
    questions: Path | None,
    speech: AlignedSpeech | None = None,
    lattices: Sequence[Path] = (),
) -> None:
    """Write NAME.npz and NAME.svg for each tree.

    Args:
        speech, lattices: for a directed tree: the training set, and the earlier systems' lattices.
    """
    stats = TreeStats.load(statistics)
    asked = trees.read_questions(questions, stats.phones) if questions else None
    limits: dict[str, Any] = {"min_count": settings.min_count, "min_gain": settings.min_gain}
    if settings.method == "random-forest":
        drawn = int(np.random.default_rng([seed, settings.seed]).integers(2**31))
        size = settings.forest_size, settings.leaves
        grown = trees.grow_forest(stats, *size, asked, n_best=settings.n_best, seed=drawn, **limits)
    else:
        directed = None
        if speech:
            directed = speech.statistics(_error_weights(speech, lattices, settings.alpha))
        if directed is not None and not len(directed):
            raise InputError(
                f"trees.{folder.name}: its systems are sure of every training word, so nothing "
                "directs the tree; raise lattices.lattice_beam"
            )
        grown = [trees.grow_tree(stats, settings.leaves, asked, directed=directed, **limits)]
    for name, tree in zip(settings.names(folder.name), grown):
        _save(tree, folder, name)


def intersect(folder: Path, members: Sequence[Path | None], lang: Path, topology: str) -> None:
    """Write the tree whose leaves are the intersect states of `members`."""
    compiler = load_compiler(lang, topology=topology)
    fitted = [compiler.topology.fit(load_tree(path), compiler.tokens) for path in members]
    _save(trees.intersect_trees(fitted)[0], folder, folder.name)


def _save(tree: Tree, folder: Path, name: str) -> None:
    tree.save(folder / f"{name}.npz")
    trees.draw_tree(tree, folder / f"{name}.svg")


def _error_weights(
    speech: AlignedSpeech, lattices: Sequence[Path], alpha: float
) -> dict[str, np.ndarray]:
    """[T] for each utterance: how badly the systems' confusion networks do on each frame's word."""
    vocabulary, alignments = Vocabulary.from_lang(speech.lang), load_alignments(speech.alignments)
    tokens = vocabulary.tokens
    lexicon = [
        Pronunciation(word, tuple(tokens[token] for token in spelling))
        for word, spelling, _ in vocabulary.pronunciations[1:]
    ]
    locator = trees.WordLocator(lexicon, tokens, tokens[vocabulary.silence], _OOV)
    references = {
        utterance.name: [w if w in vocabulary.variants else _OOV for w in utterance.text.split()]
        for utterance in speech.train.load()
        if utterance.name in alignments
    }
    posteriors: dict[str, list[list[float]]] = {name: [] for name in references}
    for system in map(read_lattices, lattices):
        for name, words in references.items():
            posteriors[name].append(mbr_decode(system[name]).network.reference_posteriors(words))
    weights = trees.training_set_weights(posteriors, alpha)
    return {
        name: locator.frame_weights(alignments[name], words, weights[name])
        for name, words in references.items()
    }


def _cepstra(filterbanks: np.ndarray, num_frames: int, subsampling: int) -> np.ndarray:
    """[T, 26]: the mean and slope of the cepstra in each output frame.

    A tree models each leaf by a diagonal Gaussian, which neighbouring filterbank bins do not fit.
    """
    cepstra = dct(filterbanks.astype(np.float32), norm="ortho")[:, :_CEPSTRA]
    rows = np.arange(num_frames * subsampling).clip(max=len(cepstra) - 1)
    frames = cepstra[rows].reshape(num_frames, subsampling, -1)
    slopes = frames[:, -1] - frames[:, 0]
    if subsampling == 1:
        slopes = np.diff(frames[:, 0], axis=0, prepend=frames[:1, 0])
    return np.hstack([frames.mean(1), slopes])
