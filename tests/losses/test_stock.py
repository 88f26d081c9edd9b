"""Against what icefall's own loss returned with no pruning."""

from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import LFMMILoss, MmiTrainingGraphCompiler, Scores


@pytest.fixture(params=["phone", "bpe", "lang_phone", "lang_bpe_500"])
def stock(request):
    """The first two are from tests/make_stock_reference.py, and the others are full size."""
    lang_dir = Path(__file__).parents[1] / "data/stock-mmi" / request.param
    if request.param.startswith("lang_"):
        lang_dir = request.getfixturevalue("shared") / "reference" / request.param
    return lang_dir, dict(np.load(lang_dir / "stock_mmi.npz"))


def check(loss, log_probs, stored):
    np.testing.assert_allclose(loss.detach(), stored["loss"], rtol=1e-5)
    loss.sum().backward()
    np.testing.assert_allclose(log_probs.grad, stored["grad"], atol=2e-4)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_equals_icefall(stock, backend):
    lang_dir, stored = stock
    compiler = MmiTrainingGraphCompiler(lang_dir, str(stored["uniq_filename"]))
    log_probs = torch.from_numpy(stored["log_probs"]).requires_grad_()
    loss_fn = LFMMILoss(compiler, reduction="none", backend=backend)
    check(loss_fn(Scores(log_probs, stored["lengths"]), list(stored["texts"])), log_probs, stored)
    assert loss_fn.metrics["dropped"] == (stored["loss"] == 0).sum()


@pytest.mark.parametrize("backend", ["cpu", "k2"])
def test_equals_icefall_from_a_dense_fsa_vec(stock, k2, backend):
    lang_dir, stored = stock
    log_probs = torch.from_numpy(stored["log_probs"]).requires_grad_()
    segments = [[b, 0, length] for b, length in enumerate(stored["lengths"])]
    dense = k2.DenseFsaVec(log_probs, torch.tensor(segments, dtype=torch.int32))
    compiler = MmiTrainingGraphCompiler(lang_dir)
    loss_fn = LFMMILoss(compiler, beam_size=1e4, reduction="none", backend=backend)
    check(loss_fn(dense_fsa_vec=dense, texts=list(stored["texts"])), log_probs, stored)
