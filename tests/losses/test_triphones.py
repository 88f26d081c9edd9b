"""Triphones in the three-state topology: each loss teaches the decoder to say the transcript."""

import pytest
import torch

from icefall_ts import MmiTrainingGraphCompiler, Scores, TreeMap, losses
from icefall_ts.decode import LatticeGenerator
from tests.toy import random_tree

TEXTS, FRAMES, TOPOLOGY = ["Z Y Y"], 14, "three-state"
OWN, OTHER = (random_tree(TOPOLOGY, 3, seed) for seed in (0, 1))
KINDS = [
    "mmi",
    "bmmi",
    "smbr",
    "sum",
    "product",
    "frame",
    "word",
    "lattice-mmi",
    "lattice-smbr",
    "lattice-mpe",
]


@pytest.fixture(scope="module")
def world(toy_lang):
    """The student's compiler and decoder; and a teacher with another tree that is sure of TEXTS."""
    compiler, other = (
        MmiTrainingGraphCompiler(toy_lang, topology=TOPOLOGY, tree=tree) for tree in (OWN, OTHER)
    )
    (alignment,) = other.align(Scores(torch.zeros(1, FRAMES, other.num_outputs), [FRAMES]), TEXTS)
    sure = torch.nn.functional.one_hot(
        torch.from_numpy(other.outputs(alignment)), other.num_outputs
    )
    decoder = LatticeGenerator(toy_lang, [*TEXTS, "X Z"], TOPOLOGY, OWN, lattice_beam=4)
    return compiler, decoder, Scores(9.0 * sure[None], [FRAMES]), alignment


def criterion(kind, compiler, teacher, alignment, lattices):
    taught = {"teacher_trees": [OTHER]}
    if kind in ("mmi", "bmmi"):
        return losses.LFMMILoss(compiler, boost=0.1 * (kind == "bmmi")), {}
    if kind == "smbr":
        return losses.LFSMBRLoss(compiler), {}
    if kind in ("sum", "product"):
        return losses.SequenceKLLoss(compiler, combine=kind, **taught), {"teachers": [teacher]}
    if kind == "frame":
        maps = [TreeMap.estimate(compiler, OTHER, [alignment])]
        return losses.FrameKLLoss(tree_maps=maps), {"teachers": [teacher]}
    if kind == "word":
        return losses.WordKLLoss(compiler), {"teachers": [[{TEXTS[0]: 0.0, "X": -5.0}]]}
    given = {"lattices": lattices}
    if kind == "lattice-mmi":
        return losses.LatticeMMILoss(compiler), given
    if kind == "lattice-smbr":
        return losses.LatticeMBRLoss(compiler), given
    if kind == "lattice-mpe":  # From a flat start, MPE alone settles for three of the four phones.
        return losses.LatticeMBRLoss(compiler, unit="phone", mmi_weight=0.1), given
    loss = losses.LatticeKLLoss(compiler, marks=kind.removesuffix("-marks"), **taught)
    return loss, given | {"teachers": [teacher]}


@pytest.mark.parametrize("kind", [*KINDS, "state-marks", "phone-marks", "word-marks"])
def test_training_changes_what_is_decoded(world, kind):
    compiler, decoder, teacher, alignment = world
    x = torch.zeros(1, FRAMES, compiler.num_outputs, requires_grad=True)

    def decoded():
        return " ".join(decoder.generate(Scores(x, [FRAMES]))[0].lattice.best_path().words)

    assert decoded() != TEXTS[0]
    near = torch.nn.functional.one_hot(torch.from_numpy(compiler.outputs(alignment)), x.size(2))
    lattices = decoder.generate(Scores(0.5 * near[None], [FRAMES]), TEXTS)
    loss, given = criterion(kind, compiler, teacher, alignment, lattices)
    optimizer = torch.optim.Adam([x], lr=0.3)
    for _ in range(15):
        optimizer.zero_grad()
        loss(Scores(x, [FRAMES]), TEXTS, **given).backward()
        optimizer.step()
    assert decoded() == TEXTS[0] and not loss.metrics["dropped"]
