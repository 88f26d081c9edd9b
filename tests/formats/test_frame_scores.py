import contextlib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.frame_scores import read_frame_scores, write_frame_scores

VERSION_1 = Path(__file__).parents[1] / "data/decoding/frame-scores-v1.npz"
X = np.arange(6, dtype=np.float32).reshape(3, 2)


def test_round_trip_with_awkward_ids(tmp_path):
    scores = {"z": X, "../up": X.T, "file": X[:0], "é.npy": torch.tensor(X).half()}
    write_frame_scores(tmp_path / "scores.npz", iter(scores.items()))
    stored = read_frame_scores(tmp_path / "scores.npz")
    assert list(stored) == list(scores) and "other" not in stored
    for name, frames in scores.items():
        np.testing.assert_array_equal(stored[name], np.asarray(frames))


def test_numpy_files_and_version_1(tmp_path):
    np.savez_compressed(tmp_path / "own.npz", u=X.astype(">f8"))
    for path in (tmp_path / "own.npz", VERSION_1):
        np.testing.assert_array_equal(read_frame_scores(path)["u"], X)
    with zipfile.ZipFile(tmp_path / "own.npz", "a") as archive:
        archive.comment = b"icefall_ts.frame_scores 2"
    with pytest.raises(InputError, match="later version"):
        read_frame_scores(tmp_path / "own.npz")


@pytest.mark.parametrize("bad", [X[0], X.astype(int), X.astype(object), X * np.nan])
def test_other_arrays_are_refused(tmp_path, bad):
    np.savez(tmp_path / "bad.npz", utt7=bad)
    with pytest.raises(InputError, match=r"bad\.npz: .*utt7"):
        read_frame_scores(tmp_path / "bad.npz")["utt7"]


def test_an_unbalanced_header_is_damage(tmp_path):
    with zipfile.ZipFile(VERSION_1) as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        bad.writestr("u.npy", good.read("u.npy").replace(b")", b"("))
    with pytest.raises(InputError, match="damaged"):
        read_frame_scores(tmp_path / "bad")["u"]


@given(st.data())
def test_fuzz(tmp_path_factory, data):
    """Damage to the zip file, and to an array within a sound zip file."""
    path, inside = tmp_path_factory.getbasetemp() / "fuzzed.npz", data.draw(st.booleans())
    with zipfile.ZipFile(VERSION_1) as archive:
        content = bytearray(archive.read("u.npy") if inside else VERSION_1.read_bytes())
    place = data.draw(st.integers(0, 80 if inside else len(content)))
    content[place : place + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    path.write_bytes(content)
    if inside:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("u.npy", bytes(content))
    with contextlib.suppress(InputError):
        assert all(frames.ndim == 2 for frames in read_frame_scores(path).values())
