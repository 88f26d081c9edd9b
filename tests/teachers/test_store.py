"""The store: what it keeps of a probability, in how much space, and what it makes of damage."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from icefall_ts import InputError, Scores, TokenKLLoss
from icefall_ts.teachers.stored import store
from icefall_ts.teachers.stored.pruning import packed_frames, packed_tokens, with_rest_spread


def softmax(logits):
    return torch.tensor(logits).float().softmax(1).numpy()


def test_a_row_is_off_by_less_than_one_level_and_zeros_stay():
    rows = softmax(np.random.default_rng(0).normal(size=(40, 300)) * np.arange(40)[:, None] / 4)
    rows[7], rows[8] = 0, np.eye(300)[5]
    found = store.unpack(store.pack(store.quantise(rows, 800), 800), 40, 300)
    assert np.linalg.norm(found - rows, axis=1).max() < 1.5 / 800
    assert np.array_equal(found[7:9], rows[7:9])
    assert store.unpack(store.pack(store.quantise(rows[:0], 800), 800), 0, 300).shape == (0, 300)


def test_flat_frames_keep_every_output_in_a_quarter_of_the_space_of_records():
    rows = softmax(np.random.default_rng(0).normal(0, 1.2, (300, 500)))
    packed, mass = packed_frames(rows, 0.99, None)
    records = (np.cumsum(-np.sort(-rows), axis=1) < 0.99).sum()
    assert len(packed) < 6 * records / 4 and mass == pytest.approx(300)
    assert (store.unpack(packed, 300, 500) > 0).mean() > 0.999


def test_a_limit_holds_among_equal_outputs():
    packed, mass = packed_frames(np.full((2, 10), 0.1, np.float32), 0.99, 4)
    assert np.allclose(np.sort(store.unpack(packed, 2, 10)), [0] * 6 + [0.25] * 4)
    assert mass == pytest.approx(0.8)


@pytest.mark.parametrize("tokens_a_second", [3, 12])
def test_five_thousand_tokens_are_small_and_none_is_impossible(tokens_a_second):
    random, count = np.random.default_rng(0), 5 * tokens_a_second
    shared = random.normal(0, 2.5, (count + 1, 5000))
    y = random.integers(1, 5000, count).tolist()
    shared[range(count + 1), [*y, 0]] = 16
    teacher, student = (
        torch.tensor(shared + random.normal(size=shared.shape)).float()[None] for _ in range(2)
    )
    loss = TokenKLLoss(temperature=2.0)
    live = loss.targets([teacher], [y])
    packed, _ = packed_tokens(live[0].exp().numpy(), 5.0, 0.99, None)
    kept = torch.tensor(with_rest_spread(store.unpack(packed, count + 1, 5001))).log()[None]
    assert len(packed) * 3600 / 5 < 20e6 and kept.isfinite().all()
    ours, exact = (
        torch.autograd.grad(loss(student.requires_grad_(), [y], targets=each), student)[0]
        for each in (kept, live)
    )
    assert tokens_a_second > 3 or (ours - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize("size", [30, 500])
def test_a_ctc_students_gradient_is_near_the_live_one(size):
    random, loss = np.random.default_rng(0), TokenKLLoss(temperature=2.0)
    y = random.integers(1, size, 50).tolist()
    shared = 2 * random.normal(size=(200, size))
    shared[range(200), [output for token in y for output in (0, token, 0, 0)]] = 18
    teacher, student = (
        torch.tensor(shared + random.normal(size=shared.shape)).float()[None] for _ in range(2)
    )
    live = loss.targets([Scores(teacher, [200])], [y])
    packed, _ = packed_tokens(live[0].exp().numpy(), 8.0, 0.99, None)
    kept = torch.tensor(with_rest_spread(store.unpack(packed, 51, size + 1))).log()[None]
    scores = Scores(student.requires_grad_(), [200])
    ours, exact = (
        torch.autograd.grad(loss(scores, [y], targets=each), student)[0] for each in (kept, live)
    )
    assert (ours - exact).norm() < 0.03 * exact.norm()


def test_every_damaged_byte_is_noticed_or_changes_nothing(tmp_path):
    rows = softmax(np.random.default_rng(0).normal(size=(3, 6)))
    packed, path = store.pack(store.quantise(rows, 800), 800), tmp_path / "a.store"
    flipped = [packed[:n] + bytes([packed[n] ^ 1]) + packed[n + 1 :] for n in range(len(packed))]
    for data in [*flipped, *(packed[:n] for n in range(1, len(packed)))]:
        path.write_bytes(data)
        try:
            (found,) = map(np.asarray, store.list_store(path))
        except InputError as error:
            assert "a.store" in str(error) or "upgrade" in str(error)
        else:
            assert found.shape != rows.shape or np.allclose(found, rows, atol=2e-3)


def test_lhotse_reads_the_store_though_it_is_imported_later(tmp_path):
    pytest.importorskip("lhotse", reason="stored targets need lhotse")
    (tmp_path / "a.store").write_bytes(b"abcdef")
    program = f"""
import sys, icefall_ts.teachers
assert "lhotse" not in sys.modules
from lhotse.array import Array
array = Array("icefall_ts_store", {str(tmp_path / "a.store")!r}, "2:3", [3])
assert array.load().tobytes() == b"cde"
"""
    subprocess.run([sys.executable, "-c", program], check=True)
