"""A rerun keeps a shard only if a fresh run would make the same."""

import copy
import gzip
import json
import os
import shutil

import numpy as np
import pytest
import torch

from icefall_ts import InputError, TeacherEnsemble, TokenKLLoss
from icefall_ts.launch import local_rank, rank_and_size
from icefall_ts.teachers import (
    collate_targets,
    collate_token_targets,
    generate_targets,
    read_targets,
)
from tests.teachers.helpers import ToneReader, kept_folder_arguments, spelled, tone_cuts
from tests.teachers.test_stored_batches import DATA

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
LOSS = TokenKLLoss()


@pytest.fixture
def cuts(tmp_path):
    return tone_cuts(tmp_path, [0.6, 0.8, 0.4, 0.6])


def run(cuts, folder, teachers=None, **options):
    """The cuts' texts, tokens and targets, and the numbers of the shards that were made."""
    stores = [folder / f"shard-00000{n}/targets.store" for n in range(2)]
    before = [path.exists() and path.stat().st_ino for path in stores]
    options = {"shard_size": 2, "tokenize": lambda text: [len(text) % 3 + 1]} | options
    report = generate_targets(
        cuts, teachers or TeacherEnsemble([ToneReader()]), LOSS, folder, **options
    )
    stored = list(read_targets(folder))
    assert report.cuts == len(stored) == len(cuts)
    tokens, targets = collate_token_targets(stored, LOSS)
    made = [n for n, path in enumerate(stores) if path.stat().st_ino != before[n]]
    return ([cut.supervisions[0].text for cut in stored], tokens, targets.tolist()), made


def scaled_by(factor):
    return lambda cut: factor * cut.load_features()


def test_whatever_changes_the_targets_or_the_cuts_makes_them_again(cuts, tmp_path):
    def assert_is_fresh(expected, **options):
        shutil.rmtree(tmp_path / "fresh", ignore_errors=True)
        fresh, _ = run(cuts, tmp_path / "fresh", **options)
        assert run(cuts, tmp_path / "out", **options) == (fresh, expected)
        assert run(cuts, tmp_path / "out", **options) == (fresh, [])

    assert_is_fresh([0, 1])
    assert len([path for path in (tmp_path / "out").rglob("*") if path.is_file()]) == 2 * 3 + 1
    cuts[3].supervisions[0].text = "X"
    assert_is_fresh([1])
    cuts[0].supervisions[0].speaker = "someone"
    assert_is_fresh([0])
    np.save(tmp_path / "cut-2.npy", cuts[2].load_features()[::-1])
    os.utime(tmp_path / "cut-2.npy", (1, 1))
    assert_is_fresh([1])
    os.utime(tmp_path / "cut-0.npy", (1, 1))  # As by a copy.
    assert_is_fresh([])
    assert_is_fresh([], features=scaled_by(1))
    assert_is_fresh([0, 1], features=scaled_by(0.5))
    assert_is_fresh([0, 1], teachers=TeacherEnsemble([ToneReader(stride=2)]))
    louder = TeacherEnsemble([ToneReader(stride=2)], lambda model, x, n: model(2 * x, n))
    assert_is_fresh([0, 1], teachers=louder)
    with pytest.raises(InputError, match="another padding"):
        run(cuts, tmp_path / "out", padding=0.0)


def flip_a_byte(path):
    data = path.read_bytes()
    path.write_bytes(data[:40] + bytes([data[40] ^ 1]) + data[41:])


@pytest.mark.parametrize("name", [".json", ".jsonl.gz", "/targets.store"])
@pytest.mark.parametrize(
    "harm", [os.unlink, flip_a_byte, lambda p: os.truncate(p, 0), lambda p: os.truncate(p, 50)]
)
def test_a_damaged_shard_is_made_again(cuts, tmp_path, name, harm):
    whole, _ = run(cuts, tmp_path / "out")
    harm(tmp_path / f"out/shard-000001{name}")
    found, made = run(cuts, tmp_path / "out")
    assert found == whole and 0 not in made


def test_a_failed_rerun_spoils_nothing_and_a_later_mark_is_refused(cuts, tmp_path):
    whole, _ = run(cuts, tmp_path / "out")
    with pytest.raises(InputError, match=r"not \[frames, bins\]"):
        run(cuts, tmp_path / "out", features=lambda _: np.zeros(3))
    assert len(list(read_targets(tmp_path / "out"))) == 4
    assert run(cuts, tmp_path / "out") == (whole, [])
    mark = tmp_path / "out/shard-000000.json"
    mark.write_text(json.dumps(json.loads(mark.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="upgrade"):
        run(cuts, tmp_path / "out")


def test_a_rank_does_not_count_another_ranks_stale_shard(cuts, tmp_path, monkeypatch):
    run(cuts, tmp_path / "out")
    cuts[3].supervisions[0].text = "X"
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "0")
    options = {"shard_size": 2, "tokenize": lambda text: [len(text) % 3 + 1]}
    teachers = TeacherEnsemble([ToneReader()])
    assert generate_targets(cuts, teachers, LOSS, tmp_path / "out", **options).manifest is None


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("frames", "targets-folder-v1"),
        ("frames", "targets-v3"),
        ("tokens", "token-targets-folder-v1"),
        ("tokens", "token-targets-v2"),
    ],
)
def test_kept_folders_open_resume_and_are_mended(kind, name, toy_lang, tmp_path):
    folder = shutil.copytree(DATA / name, tmp_path / "targets")
    (cuts, ensemble, loss), options = kept_folder_arguments(kind, toy_lang)
    live = ensemble(torch.tensor(spelled(None))[None], [12])

    def assert_right(stored):
        if kind == "frames":
            found, expected = collate_targets(stored, loss).occupancy, loss.targets(live).occupancy
        else:
            found = collate_token_targets(stored, loss)[1].exp()
            expected = loss.targets(live, [[1, 2]]).exp()
        assert len(found) == 2 and torch.allclose(found, expected, atol=0.011)

    assert_right(read_targets(folder))
    assert_right(read_targets(folder, lhotse.CutSet.from_cuts(cuts)))
    files = {path: path.read_bytes() for path in folder.glob("*/*")}
    generate_targets(cuts, ensemble, loss, folder, **options)
    assert files == {path: path.read_bytes() for path in folder.glob("*/*")}

    changed = copy.deepcopy(cuts)
    changed[0].supervisions[0].text = "Y"
    (folder / "shard-000001.jsonl.gz").write_bytes(gzip.compress(b""))
    report = generate_targets(changed, ensemble, loss, folder, **options)
    stored = list(lhotse.CutSet.from_file(report.manifest))
    assert [cut.supervisions[0].text for cut in stored] == ["Y", "X"]
    assert [path.name for path in folder.glob("*/*")] == ["targets.store"] * 2
    assert_right(stored)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", (0, 1, 0)),
        ("RANK=3 WORLD_SIZE=4 LOCAL_RANK=1 SLURM_PROCID=0 SLURM_NTASKS=2", (3, 4, 1)),
        ("WORLD_SIZE=2 SLURM_PROCID=1 SLURM_LOCALID=1", (1, 2, 1)),
        ("SLURM_JOB_ID=9 SLURM_STEP_ID=0 SLURM_PROCID=0 SLURM_NTASKS=8", (0, 8, 0)),
        ("SLURM_JOB_ID=9 SLURM_PROCID=0 SLURM_NTASKS=8", (0, 1, 0)),
        ("WORLD_SIZE=2", "neither RANK nor SLURM_PROCID"),
        ("RANK=2 WORLD_SIZE=2", "RANK=2 is not one of"),
        ("RANK=x WORLD_SIZE=2", "RANK=x is not a whole number"),
    ],
)
def test_ranks_come_from_torchrun_or_slurm(variables, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            rank_and_size()
    else:
        assert (*rank_and_size(), local_rank()) == expected
