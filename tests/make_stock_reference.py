"""Remakes tests/data/stock-mmi: what icefall's own LF-MMI gives on two small lang directories.

    PYTHONPATH=$ICEFALL_ROOT .venv-k2/bin/python -m tests.make_stock_reference

The beam is so wide that nothing is pruned. An utterance with no numerator path has a loss of 0.
"""

import shutil
import tempfile
from pathlib import Path

import k2
import numpy as np
import torch
from icefall.mmi import LFMMILoss
from icefall.mmi_graph_compiler import MmiTrainingGraphCompiler

from icefall_ts.compile import prepare_bpe_lang, token_sequences, write_token_lm
from tests.toy import write_toy_lang

REFERENCE = Path(__file__).parent / "data/stock-mmi"
KEPT = ("tokens.txt", "words.txt", "lexicon.txt", "uniq_lexicon.txt", "L.pt", "P.fst.txt")
SENTENCES = [
    "THE STUDENT HEARS WHAT THE TEACHERS HEAR",
    "THREE TREES SEE THE SAME SPEECH",
    "A BETTER LETTER SETTLES THE MATTER",
    "THE TEACHERS AGREE",
]


def write_reference(lang_dir, name, texts, lengths):
    folder = REFERENCE / name
    folder.mkdir(parents=True, exist_ok=True)
    for file in KEPT:
        shutil.copyfile(lang_dir / file, folder / file)

    compiler = MmiTrainingGraphCompiler(lang_dir, "uniq_lexicon.txt")
    shape = len(texts), max(lengths), max(compiler.lexicon.tokens) + 1
    logits = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    log_probs = (3 * logits).log_softmax(dim=2).requires_grad_()
    losses = []
    for index, (text, length) in enumerate(zip(texts, lengths)):
        dense = k2.DenseFsaVec(log_probs, torch.tensor([[index, 0, length]], dtype=torch.int32))
        losses.append(LFMMILoss(compiler, beam_size=1e4)(dense, [text]))
        if losses[-1] != 0:
            losses[-1].backward()
    np.savez_compressed(
        folder / "stock_mmi.npz",
        log_probs=log_probs.detach(),
        lengths=lengths,
        texts=texts,
        uniq_filename="uniq_lexicon.txt",
        loss=torch.stack(losses).detach(),
        grad=log_probs.grad,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        texts = ["X Y Z Z X", "!SIL Y X", "", "X UNHEARD", "Z Z Z"]
        write_reference(write_toy_lang(Path(scratch)), "phone", texts, [30, 22, 9, 9, 4])

        bpe = Path(scratch, "bpe")
        prepare_bpe_lang(bpe, SENTENCES, vocab_size=26)
        write_token_lm(bpe, token_sequences(bpe, SENTENCES))
        texts = [SENTENCES[0], "TREES AGREE BETTER", "THE UNHEARD SPEECH", SENTENCES[2]]
        write_reference(bpe, "bpe", texts, [48, 35, 24, 6])
