"""Teachers' n-best lists of the training set, for word KL with one word LM on both sides."""

import math
from pathlib import Path

import torch

from icefall_ts.decode import LatticeGenerator, nbest_paths, read_lattices
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.arpa import ArpaModel
from icefall_ts.losses import WordKLLoss
from icefall_ts.progress import progress
from icefall_ts.recipe.data.batches import Split, plain_batches
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler, load_tree
from icefall_ts.recipe.runner.cost import costed

LISTS = "lists.npz"
_KIND, _VERSION = "word_lists", 1


def training_unigram(lang: Path, train: Split) -> ArpaModel:
    """The word LM with which the training set's lattices are made."""
    return LatticeGenerator(lang, [utterance.text for utterance in train.load()]).language_model


@torch.no_grad()
def store_word_lists(
    folder: Path,
    system: TrainedSystem,
    lattices: Path,
    size: int,
    acoustic_scale: float,
    graph_scale: float,
    hardware: Hardware,
    train: Split,
    lang: Path,
    topology: str,
) -> None:
    """Write the best sentences of a teacher's unigram lattices, scored as a student's will be."""
    model, found = system.load_model(hardware.device), read_lattices(lattices)
    tree = load_tree(system.tree)
    loss = WordKLLoss(
        load_compiler(lang, device=hardware.device, topology=topology, tree=tree),
        word_lm=training_unigram(lang, train),
        acoustic_scale=acoustic_scale,
        graph_scale=graph_scale,
    )
    lists = {}
    with costed(folder):
        for batch in progress(plain_batches(train.load()), f"lists of {folder.name}", unit="batch"):
            best = [nbest_paths(found[utterance.name], size) for utterance in batch.utterances]
            scores = hardware.score(model, batch.features, batch.lengths)
            for utterance, scored in zip(batch.utterances, loss.rescore(scores, best)):
                lists[utterance.name] = {text: x for text, x in scored.items() if x > -math.inf}
    write_archive(folder / LISTS, _KIND, _VERSION, {"lists": lists})


def load_word_lists(path: Path) -> dict[str, dict[str, float]]:
    """For each utterance, the log score of each sentence."""
    return read_archive(path, _KIND, _VERSION)["lists"]
