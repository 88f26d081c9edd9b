"""The peer: icefall's LF-MMI if ICEFALL_ROOT names a checkout, or else the same work in k2."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import k2
import torch
from torch import Tensor

from icefall_ts import Scores

NO_PRUNING = 1e4

PeerLoss = Callable[[Scores, list[str], float], Tensor]


def dense(scores: Scores) -> Any:
    """The utterances must come longest first."""
    segments = [[b, 0, length] for b, length in enumerate(scores.lengths.tolist())]
    return k2.DenseFsaVec(scores.log_probs, torch.tensor(segments, dtype=torch.int32))


def log_z(fsas: Any, scores: Scores, beam: float) -> Tensor:
    """[B], for one Fsa shared by the batch or for an FsaVec."""
    if len(fsas.shape) == 2:
        fsas = k2.create_fsa_vec([fsas] * len(scores))
    lattices = k2.intersect_dense(fsas, dense(scores), beam, max_arcs=2**31 - 100)
    return lattices.get_tot_scores(log_semiring=True, use_double_scores=True)


def mmi(lang_dir: Path, scratch: Path) -> tuple[str, PeerLoss]:
    """The peer's name, and its summed loss as a function of scores, transcripts and beam."""
    if not os.environ.get("ICEFALL_ROOT"):
        return "the same k2 calls as icefall's", _plain_k2(lang_dir)
    sys.path.insert(0, os.environ["ICEFALL_ROOT"])
    from icefall.mmi import LFMMILoss
    from icefall.mmi_graph_compiler import MmiTrainingGraphCompiler

    copy = Path(tempfile.mkdtemp(dir=scratch))  # icefall writes into its lang directory.
    for path in filter(Path.is_file, lang_dir.iterdir()):
        shutil.copyfile(path, copy / path.name)
    unique = "uniq_lexicon.txt" if (copy / "uniq_lexicon.txt").exists() else "lexicon.txt"
    compiler = MmiTrainingGraphCompiler(copy, unique)
    return "icefall", lambda x, texts, beam: LFMMILoss(compiler, beam_size=beam)(dense(x), texts)


def _plain_k2(lang_dir: Path) -> PeerLoss:
    words, tokens = (k2.SymbolTable.from_file(lang_dir / f"{n}.txt") for n in ("words", "tokens"))
    lexicon = k2.Fsa.from_dict(torch.load(lang_dir / "L.pt", weights_only=True))
    spelling = k2.arc_sort(lexicon.invert())
    with_back_off = k2.Fsa.from_openfst((lang_dir / "P.fst.txt").read_text(), acceptor=False)
    arcs = with_back_off.as_dict()["arcs"].clone()
    arcs[arcs[:, 2] == tokens["#0"], 2] = 0
    lm = k2.arc_sort(k2.remove_epsilon_and_add_self_loops(k2.Fsa(arcs)))
    topology = k2.arc_sort(k2.ctc_topo(tokens["#0"] - 1).invert())
    den = k2.arc_sort(k2.intersect(topology, lm, treat_epsilons_specially=False).invert())

    def loss(scores: Scores, texts: list[str], beam: float) -> Tensor:
        ids = [[words[w if w in words else "<UNK>"] for w in text.split()] for text in texts]
        lines = k2.add_epsilon_self_loops(k2.linear_fsa(ids))
        spelt = k2.intersect(spelling, lines, treat_epsilons_specially=False).invert()
        del spelt.aux_labels
        spelt = k2.arc_sort(k2.remove_epsilon_and_add_self_loops(spelt))
        num = k2.arc_sort(k2.connect(k2.compose(den, spelt, treat_epsilons_specially=False)))
        each = log_z(den, scores, beam) - log_z(num, scores, beam)
        return each[each.isfinite()].sum()

    return loss
