import copy
import inspect
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from icefall_ts import InputError, MmiTrainingGraphCompiler, Scores, SequenceKLLoss, TeacherEnsemble
from icefall_ts.cli.main import main
from icefall_ts.teachers import collate_targets, generate_targets
from icefall_ts.teachers.stored.storage import sparsify, student_identity
from tests.teachers.helpers import TREES, Model, features_of, make_ensemble, make_loss, write_cuts

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def manifest(tmp_path_factory):
    return write_cuts(tmp_path_factory.mktemp("cuts"))


@pytest.fixture(scope="module")
def loss(toy_lang):
    return make_loss(toy_lang)


@pytest.fixture(scope="module")
def stored(manifest, loss, tmp_path_factory):
    folder = tmp_path_factory.mktemp("targets")
    generate_targets(manifest, make_ensemble(), loss, folder, keep_mass=1, shard_size=3)
    return read(folder / "cuts.jsonl.gz")


def read(path):
    return list(lhotse.CutSet.from_file(path))


def value_and_gradient(loss, cuts, **teaching):
    log_probs, lengths = Model().eval()(*features_of(cuts))
    value = loss(Scores(log_probs, lengths), **teaching)
    return value.item(), torch.autograd.grad(value, log_probs)[0]


def test_stored_targets_teach_as_live_teachers_do(stored, manifest, loss):
    assert [cut.id for cut in stored] == [cut.id for cut in read(manifest)]
    live = value_and_gradient(loss, stored, teachers=make_ensemble()(*features_of(stored)))
    kept = value_and_gradient(loss, stored, targets=collate_targets(stored, loss))
    assert kept[0] == pytest.approx(live[0], rel=1e-4)
    assert torch.allclose(kept[1], live[1], atol=1e-3)


def test_pruning_and_its_report(stored, manifest, loss, tmp_path):
    cuts = lhotse.CutSet.from_cuts(read(manifest))
    report = generate_targets(cuts, make_ensemble(), loss, tmp_path, keep_mass=0.8, max_duration=1)
    assert not any(cut.has_custom("teacher_targets") for cut in cuts)
    full, pruned = (collate_targets(c, loss).occupancy for c in (stored, read(report.manifest)))
    real = full.sum(2) > 0
    mass = (full * (pruned > 0)).sum(2)[real]
    assert mass.min() > 0.799
    assert report.mass_kept == pytest.approx(mass.mean().item(), abs=1e-3)
    assert report.mass_kept < 0.95
    assert torch.allclose(pruned[real], (full * (pruned > 0))[real] / mass[:, None], atol=2e-3)
    size = sum(p.stat().st_size for p in [*tmp_path.glob("*/*.store"), report.manifest])
    assert report.bytes_per_hour == pytest.approx(size * 3600 / sum(c.duration for c in cuts))


def test_a_flat_posterior_keeps_its_mass_by_default():
    default = inspect.signature(generate_targets).parameters["max_outputs"].default
    records, mass = sparsify(torch.full((2, 500), 1 / 500), 0.991, default)
    assert len(records) == 2 * 496 and mass == pytest.approx(2 * 0.992)


def test_a_limit_that_loses_mass_is_warned_about_and_still_resumes(
    manifest, loss, tmp_path, caplog
):
    def run(folder, **options):
        caplog.clear()
        report = generate_targets(manifest, make_ensemble(), loss, tmp_path / folder, **options)
        return report.mass_kept, "because they are made with a max_outputs" in caplog.text

    limited, warned = run("limited", max_outputs=1)
    assert limited < 0.9 and warned
    assert run("limited") == (limited, True)
    whole, warned = run("whole")
    assert whole >= 0.99 and not warned
    with pytest.raises(InputError, match="another max_outputs"):
        run("whole", max_outputs=1)


def test_an_interrupted_run_resumes(stored, manifest, loss, tmp_path):
    seen, broken = [], ["../cut 4"]

    def features(cut):
        if cut.id in broken:
            raise KeyboardInterrupt
        seen.append(cut.id)
        return cut.load_features()

    options = {"keep_mass": 1, "shard_size": 3, "features": features}
    with pytest.raises(KeyboardInterrupt):
        generate_targets(manifest, make_ensemble(), loss, tmp_path, **options)
    assert not (tmp_path / "cuts.jsonl.gz").exists()
    seen.clear()
    broken.clear()
    report = generate_targets(manifest, make_ensemble(), loss, tmp_path, **options)
    assert sorted(seen) == [cut.id for cut in stored[3:]]
    resumed = collate_targets(read(report.manifest), loss)
    assert torch.equal(resumed.occupancy, collate_targets(stored, loss).occupancy)

    retrained = TeacherEnsemble([Model(16, 8), Model(32, 9)])
    with pytest.raises(InputError, match="another ensemble"):
        generate_targets(manifest, retrained, loss, tmp_path, **options)
    with pytest.raises(InputError, match="another list of cuts"):
        generate_targets(read(manifest)[1:], make_ensemble(), loss, tmp_path, **options)
    (tmp_path / "shard-000001.json").write_text("[")
    seen.clear()
    generate_targets(manifest, make_ensemble(), loss, tmp_path, **options)
    assert sorted(seen) == [cut.id for cut in stored[3:6]]


KILLED_BEFORE_A_SHARD_IS_MARKED = """
import os, signal, sys
from icefall_ts.teachers import generate_targets
from tests.teachers.helpers import make_ensemble, make_loss

def die(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith("shard-000001.json"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(die)
manifest, lang, folder = sys.argv[1:]
generate_targets(manifest, make_ensemble(), make_loss(lang), folder, keep_mass=1, shard_size=3)
"""


def test_a_killed_run_resumes(stored, manifest, loss, toy_lang, tmp_path):
    command = [sys.executable, "-c", KILLED_BEFORE_A_SHARD_IS_MARKED, manifest, toy_lang, tmp_path]
    assert subprocess.run(command, cwd=ROOT, timeout=600).returncode == -signal.SIGKILL
    assert [path.name for path in tmp_path.glob("shard-*.json")] == ["shard-000000.json"]
    report = generate_targets(manifest, make_ensemble(), loss, tmp_path, keep_mass=1, shard_size=3)
    resumed = collate_targets(read(report.manifest), loss)
    torch.testing.assert_close(resumed.occupancy, collate_targets(stored, loss).occupancy)


def test_other_students_are_refused(stored, toy_lang, tmp_path):
    lang = shutil.copytree(toy_lang, tmp_path / "lang")
    (lang / "P.fst.txt").write_text((lang / "P.fst.txt").read_text().replace("0.9", "0.8"))
    for other, cause in [
        (make_loss(toy_lang, TREES[1]), "tree"),
        (make_loss(lang), "denominator graph"),
        (make_loss(toy_lang, leaky_hmm=0.1), r"leaky_hmm \(0.0, not 0.1\)"),
    ]:
        with pytest.raises(InputError, match=f"cut 0': its targets were made for another {cause}"):
            collate_targets(stored, other)


def test_moved_frames_are_refused_and_noise_is_not(stored, manifest, loss):
    cut, noise = stored[1], read(manifest)[0]
    expected = collate_targets([cut], loss).occupancy
    for same in (cut.pad(1.0), cut.mix(noise, snr=10)):
        assert torch.equal(collate_targets([same], loss).occupancy, expected)
    for changed, cause in [
        (cut.truncate(duration=0.2), "cut timing"),
        (cut.pad(1.0, direction="left"), "cut timing"),
        (cut.append(stored[2]), "do not concatenate"),
        (noise, "no stored targets"),
    ]:
        with pytest.raises(InputError, match=cause):
            collate_targets([changed], loss)


def test_targets_of_mixed_cuts(manifest, loss, tmp_path):
    first, second = read(manifest)[:2]
    report = generate_targets([first.append(second)], make_ensemble(), loss, tmp_path)
    assert collate_targets(read(report.manifest), loss).lengths.tolist() == [21]


def test_targets_follow_icefalls_order(stored, loss):
    segments = torch.tensor([[1, 0, 13], [2, 0, 11], [0, 0, 8]])
    assert collate_targets(stored[:3], loss, segments).lengths.tolist() == [13, 11, 8]
    with pytest.raises(InputError, match="one segment"):
        collate_targets(stored[:2], loss, segments)


def test_a_cut_without_a_path_is_counted_and_dropped(manifest, loss, tmp_path):
    def deaf_to_the_shortest(model, x, lengths):
        log_probs, frames = model(x, lengths)
        return log_probs.masked_fill((lengths == 24)[:, None, None], -torch.inf), frames

    ensemble = TeacherEnsemble(make_ensemble().models, deaf_to_the_shortest)
    report = generate_targets(read(manifest)[:3], ensemble, loss, tmp_path)
    cuts = read(report.manifest)
    _, gradient = value_and_gradient(loss, cuts, targets=collate_targets(cuts, loss))
    assert report.without_path == loss.metrics["dropped"] == 1
    assert gradient.abs().sum((1, 2)).sign().tolist() == [0, 1, 1]


def test_version_1_stays_readable_and_damage_is_named(loss, tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/targets-v1", tmp_path / "targets")
    (cut,) = read(folder / "cuts.jsonl")
    cut.teacher_targets.storage_path = str(folder)
    targets = collate_targets([cut], loss)
    assert targets.occupancy[0].argmax(1).tolist() == [5, 0]
    assert targets.occupancy[0, 0, [5, 2]].tolist() == [0.75, 0.25]
    assert targets.offset.tolist() == [-1.5]
    for key in cut.teacher_targets_info:
        for value in ("x", 10**12, [1], {}):
            if (key, value) != ("offset", 10**12):
                edited = copy.deepcopy(cut)
                edited.teacher_targets_info[key] = value
                with pytest.raises(InputError, match="cut 'u1'"):
                    collate_targets([edited], loss)
    np.save(folder / "0.npy", np.zeros(3))
    with pytest.raises(InputError, match="missing or damaged"):
        collate_targets([cut], loss)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_command_by_two_ranks(stored, manifest, loss, toy_lang, tmp_path, monkeypatch, capsys):
    first, second = make_ensemble().models
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    torch.save({"model": first.state_dict()}, "1.pt")
    torch.jit.script(second).save("2.pt")
    for index, tree in enumerate(TREES):
        tree.save(f"{index}.npz")
    options = "--teachers 1.pt 2.pt --teacher-trees 1.npz 2.npz --tree 0.npz --topology chain "
    options += "--make-model tests.teachers.helpers:Model --shard-size 3 --keep-mass 1 --json"
    command = ["targets", str(manifest), "out", "--lang-dir", str(toy_lang), *options.split()]
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, done in (("1", 3), ("0", 8)):
        monkeypatch.setenv("RANK", rank)
        assert main(command) == 0
        report = json.loads(capsys.readouterr().out)
        assert (report["cuts"], report["manifest"] is None) == (done, done < 8)
    ours = collate_targets(read(report["manifest"]), loss).occupancy
    assert torch.allclose(ours, collate_targets(stored, loss).occupancy, atol=1e-3)
    Path("junk.jsonl").write_text("{not json")
    assert main(["targets", "junk.jsonl", *command[2:]]) == 1
    assert "junk.jsonl: entry 1 is not a lhotse cut" in capsys.readouterr().err


def test_two_gloo_ranks(stored, manifest, toy_lang, tmp_path):
    """Both make targets and then train; in the second step rank 1 can use no utterance."""
    command = [sys.executable, "-m", "tests.teachers.rank", toy_lang, manifest, tmp_path]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    shared = {**os.environ, "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": loopback}
    ranks = [subprocess.Popen(command, cwd=ROOT, env={**shared, "RANK": rank}) for rank in "01"]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    logs = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2)]
    assert [log["made"] for log in logs] == [5, 3]
    assert [[step["dropped"] for step in log["steps"]] for log in logs] == [[0, 0], [0, 2]]

    loss, by_id = make_loss(toy_lang, teacher_weight=0.5), {cut.id: cut for cut in stored}
    steps = list(zip(*(log["steps"] for log in logs)))
    assert sorted(name for step in steps for part in step for name in part["ids"]) == sorted(by_id)
    for step in steps:
        cuts = [by_id[name] for part in step if not part["dropped"] for name in part["ids"]]
        student, targets = Model().eval(), collate_targets(cuts, loss)
        loss(Scores(*student(*features_of(cuts))), ["X Y"] * len(cuts), targets=targets).backward()
        for part in step:  # DistributedDataParallel takes the mean over ranks.
            gradient = 2 * torch.tensor(part["gradient"])
            assert torch.allclose(gradient, student.output.weight.grad, atol=1e-4)


def test_targets_do_not_depend_on_how_a_token_spells_its_accent(toy_lang, tmp_path):
    def identity(name, token):
        lang = shutil.copytree(toy_lang, tmp_path / name)
        for file in ("tokens.txt", "lexicon.txt", "uniq_lexicon.txt"):
            text = (lang / file).read_text(encoding="utf-8")
            (lang / file).write_text(text.replace("B", token), encoding="utf-8")
        return student_identity(SequenceKLLoss(MmiTrainingGraphCompiler(lang)))

    assert identity("composed", "\u00e9") == identity("decomposed", "e\u0301")
    assert identity("plain", "e") != identity("accented", "\u00e9")
