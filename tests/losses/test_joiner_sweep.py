"""A transducer teacher's sweep against the whole lattice, within the bound that it states."""

import math

import numpy as np
import pytest
import torch

from icefall_ts import InputError
from icefall_ts.losses.functional import transducer_next_token
from icefall_ts.losses.next_token import joiner_sweep
from tests.oracle import randn

LENGTHS, COUNTS, OUTPUTS = np.array([240, 150, 17, 0, 60]), [40, 22, 0, 2, 9], 7


def lattice(seed, confidence):
    """Logits that favour one alignment of the tokens, among noise."""
    generator = np.random.default_rng(seed)
    tokens = [generator.integers(1, OUTPUTS, count).tolist() for count in COUNTS]
    logits = randn(5, 240, 41, OUTPUTS, seed=seed, dtype=torch.float64).detach()
    logits[..., 0] += confidence
    for b, (length, y) in enumerate(zip(LENGTHS, tokens)):
        for place, frame in enumerate(np.linspace(0, max(length - 1, 0), len(y)).astype(int)):
            logits[b, frame, :, y[place]] += 2 * confidence
            logits[b, frame, place + 1, 0] += 2 * confidence
    return logits, tokens


def swept(logits, tokens):
    cells = []

    def join(b, t, k):
        cells.append(t.numel())
        return logits[b[:, None], t, k[:, None]]

    return joiner_sweep.sweep_joiner(join, LENGTHS, tokens, 0, logits[0, 0, 0]), sum(cells)


@pytest.mark.parametrize("window", [joiner_sweep._CPU_WINDOW, joiner_sweep._GPU_WINDOW])
@pytest.mark.parametrize("negligible", [1e-3, 1e-8])
@pytest.mark.parametrize(("confidence", "wrong"), [(0, False), (3, False), (8, False), (8, True)])
def test_every_row_is_within_the_stated_bound(window, negligible, confidence, wrong, monkeypatch):
    monkeypatch.setattr(joiner_sweep, "_CPU_WINDOW", window)
    monkeypatch.setattr(joiner_sweep, "NEGLIGIBLE", negligible)
    monkeypatch.setattr(joiner_sweep, "SURPRISING", 1e-300)  # The bound holds with one sweep.
    logits, tokens = lattice(confidence, confidence)
    if wrong:
        del tokens[0][10:13], tokens[1][0]
    exact = transducer_next_token(logits, LENGTHS.tolist(), tokens).exp()
    found = swept(logits, tokens)[0].exp()
    assert found.shape == exact.shape
    assert torch.allclose(found[3], exact[3])  # It has no frames.
    for b in np.flatnonzero(LENGTHS):
        y = tokens[b]
        of_prefix = torch.cat([torch.ones(1), exact[b, range(len(y)), y].cumprod(dim=0)])
        bound = 2 * negligible * of_prefix.cumsum(dim=0) / of_prefix
        assert ((found - exact)[b, : len(y) + 1].abs().sum(dim=1) / 2 <= bound + 1e-12).all()
        assert torch.allclose(found[b, len(y) + 1 :], exact[b, len(y) + 1 :])


def test_a_confident_teacher_joins_few_cells_and_loses_nothing():
    logits, tokens = lattice(0, 8)
    found, cells = swept(logits, tokens)
    assert cells < (LENGTHS * (np.array(COUNTS) + 1)).sum() / 3
    exact = transducer_next_token(logits, LENGTHS.tolist(), tokens)
    assert (found.exp() - exact.exp()).abs().max() < 1e-6


@pytest.mark.parametrize("at_once", [2**25, 70])
@pytest.mark.parametrize("seed", range(3))
def test_a_transcript_with_tokens_missing_or_added_gets_the_exact_rows(seed, at_once, monkeypatch):
    monkeypatch.setattr(joiner_sweep, "_LOGITS_AT_ONCE", at_once)
    logits, tokens = lattice(seed, 12)
    del tokens[0][10:18]
    tokens[1][5:5] = tokens[4]
    exact = transducer_next_token(logits, LENGTHS.tolist(), tokens).exp()
    assert (swept(logits, tokens)[0].exp() - exact).abs().max() < 1e-6

    monkeypatch.setattr(joiner_sweep, "SURPRISING", 1e-300)  # One sweep would not have done.
    assert (swept(logits, tokens)[0].exp() - exact).abs().max() > 1e-3


def test_nan_is_named_with_its_place():
    logits, tokens = lattice(0, 8)
    logits[1, 100, :, 2] = math.nan
    with pytest.raises(InputError, match=r"(?s)(?=.*joiner)(?=.*frame 100)(?=.*utterance 1)"):
        swept(logits, tokens)
