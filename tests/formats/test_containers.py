"""The containers of stored formats: sizes and versions are checked, and nothing in them is run."""

import errno
import io
import os
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch

from icefall_ts.errors import InputError
from icefall_ts.formats import read_frame_scores
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.documents import read_json, write_json
from icefall_ts.formats.files import atomic_path
from icefall_ts.formats.tensors import read_tensors

NPZ_READERS = [
    lambda path: read_archive(path, "tree", 1),
    lambda path: read_frame_scores(path)["a"],
]


class MakesAFile:
    """Whoever unpickles this in the usual way makes a file."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return zipfile.ZipFile, (self.path, "w")


@pytest.mark.parametrize("read", NPZ_READERS)
def test_a_declared_size_takes_no_memory(tmp_path, read):
    header = io.BytesIO()
    declared = {"descr": "<f4", "fortran_order": False, "shape": (2**14, 2**14)}
    np.lib.format.write_array_header_1_0(header, declared)
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"big\.npz: .*damaged.*declares float32"):
            read(tmp_path / "big.npz")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("read", NPZ_READERS)
def test_a_pickled_array_is_refused(tmp_path, read):
    np.savez(tmp_path / "a.npz", a=np.array([MakesAFile(tmp_path / "ran")]))
    with pytest.raises(InputError, match="never loaded"):
        read(tmp_path / "a.npz")
    assert not (tmp_path / "ran").exists()


def test_an_object_beside_tensors_is_not_run(tmp_path):
    content = {"a": torch.ones(2), "b": MakesAFile(tmp_path / "ran")}
    torch.save(content, tmp_path / "a.pt")
    assert read_tensors(tmp_path / "a.pt")["a"].tolist() == [1, 1]
    torch.save(content, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    with pytest.raises(InputError, match=r"old\.pt"):
        read_tensors(tmp_path / "old.pt")
    assert not (tmp_path / "ran").exists()


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    write_archive(tmp_path / "a.npz", "tree", 2, {})
    write_json(tmp_path / "a.json", {}, version=2)
    with pytest.raises(InputError, match=r"a\.npz: format version 2 .* upgrade"):
        read_archive(tmp_path / "a.npz", "tree", 1)
    with pytest.raises(InputError, match=r"a\.json: format version 2 .* upgrade"):
        read_json(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": 1, "a"', "truncated"),
        ("[" * 100_000, "truncated"),
        ("[1]", "no JSON object"),
        ('{"a": 1}', "no format version"),
        ('{"version": 1}', "lacks the field 'a'"),
    ],
    ids=range(5),
)
def test_faulty_json_is_named(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=rf"a\.json: .*{cause}"):
        read_json(tmp_path / "a.json")["a"]


def test_json_keeps_the_name_of_a_file_as_it_is(tmp_path):
    names = {"decomposed": "cafe\u0301.wav", "not UTF-8": os.fsdecode(b"caf\xe9.wav")}
    write_json(tmp_path / "a.json", names)
    assert read_json(tmp_path / "a.json") == {"version": 1, **names}


def test_a_failed_write_names_its_file_and_leaves_the_old_one(tmp_path):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(OSError) as failure, atomic_path(path) as scratch:
        scratch.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert failure.value.filename == str(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
