import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from lhotse import load_manifest

from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.corpora import CORPORA, SPLITS
from icefall_ts.recipe.data.batches import load_features
from icefall_ts.recipe.settings.data import CorpusSettings

RUN_SH = Path(__file__).parents[2] / "egs/an4/ASR/run.sh"


def prepare(folder, exp_dir, *flags):
    settings = load_settings("an4", assignments=["corpus.dev_speakers=2", *flags])
    run_experiment("an4", folder, exp_dir, settings, stop_stage=1)


def speakers(cuts):
    return {cut.supervisions[0].speaker for cut in cuts}


def test_an4_becomes_lhotse_manifests_with_held_out_speakers(an4_folder, tmp_path):
    prepare(an4_folder, tmp_path / "exp")
    cuts = {split: load_manifest(tmp_path / f"exp/corpus/{split}.jsonl.gz") for split in SPLITS}
    assert [speakers(cuts[s]) for s in SPLITS] == [{"faaa", "maaa"}, {"fbbb", "mbbb"}, {"fccc"}]
    assert cuts["test"][1].supervisions[0].text == "NO YES"
    assert cuts["test"][1].load_audio().shape == (1, 8000)


@pytest.mark.parametrize("mean", ["speaker", "utterance", "global"])
def test_features_are_normalised(an4_folder, tmp_path, mean):
    prepare(an4_folder, tmp_path / "exp", f"features.subtract_mean={mean}")
    features = list(load_features(tmp_path / "exp/features/train.npz").values())
    assert features[0].shape == (50, 40)
    assert np.concatenate(features).std(dtype=float) == pytest.approx(1, abs=0.01)
    centred = [np.abs(np.concatenate(features[:n]).mean(0, float)).max() < 0.005 for n in (1, 2, 4)]
    assert centred == [mean == "utterance", mean != "global", True]


def test_changed_audio_reruns_the_features_and_a_changed_lexicon_does_not(an4_folder, tmp_path):
    def written(name):
        prepare(an4_folder, tmp_path / "exp")
        return (tmp_path / "exp" / name / "stamp.json").stat().st_mtime_ns

    features, lang = written("features"), written("lang")
    (an4_folder / "etc/an4.dic").write_text("NO N OW\nYES Y AE\n")
    assert written("features") == features and written("lang") != lang
    soundfile.write(an4_folder / "wav/test/fccc/an0-fccc-b.wav", np.full(8000, 0.1), 16000)
    assert written("features") != features


AUDIO, LIST = "wav/train/maaa/an0-maaa-b.flac", "etc/an4_test.fileids"


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (AUDIO, Path.unlink, "an0-maaa-b: found no audio"),
        (AUDIO, lambda p: p.write_text("not audio"), "an0-maaa-b.flac: unreadable audio"),
        (AUDIO, lambda p: p.write_bytes(p.read_bytes()[:3000]), "an0-maaa-b.flac: damaged"),
        (AUDIO, lambda p: soundfile.write(p, np.zeros(8000), 8000), "mixed sample rates"),
        (AUDIO, lambda p: soundfile.write(p, np.zeros((80, 2)), 16000), "one channel"),
        (LIST, lambda p: p.write_text("../an0-fccc-b"), "fileids:1: expected"),
        (LIST, lambda p: p.write_text(p.read_text() * 2), "fileids:3: .* listed twice"),
        (LIST, lambda p: p.write_text(""), "an0-fccc-b is not in"),
        ("etc/an4.dic", lambda p: p.write_text("no N OW\nyes Y EH S"), "another letter case"),
        ("etc/an4.lm", Path.unlink, "an4.lm: cannot be read"),
    ],
)
def test_a_damaged_corpus_is_named(an4_folder, tmp_path, name, damage, message):
    damage(an4_folder / name)
    with pytest.raises(InputError, match=message):
        prepare(an4_folder, tmp_path / "exp")


def test_librispeech_words_outside_the_lexicon_are_counted(an4_folder, tmp_path, caplog):
    root = tmp_path / "libri"
    for speaker, split in enumerate(SPLITS):
        (chapter := root / split / str(speaker) / "7").mkdir(parents=True)
        (chapter / f"{speaker}-7.trans.txt").write_text(f"{speaker}-7-0 {'YES NO ' * 3} MAYBE\n")
        noise = np.random.default_rng(0).normal(0, 0.1, 16000)
        soundfile.write(chapter / f"{speaker}-7-0.opus", noise, 16000, "OPUS", format="OGG")
    (an4_folder / "etc/an4.dic").rename(root / "lexicon.txt")
    (an4_folder / "etc/an4.lm").rename(root / "3gram.arpa.gz")
    settings = load_settings("mini_librispeech")
    run_experiment("mini_librispeech", root, tmp_path / "exp", settings, stop_stage=1)
    assert (
        read_json(tmp_path / "exp/decoding-lang/summary.json")["sets"]["train"]["unknown_words"]
        == 1
    )
    assert "MAYBE" in caplog.text


@pytest.mark.parametrize(("name", "test_words"), [("an4", 773), ("mini_librispeech", 4589)])
def test_real_corpora_have_their_test_sets_and_no_shared_speakers(shared, name, test_words):
    cuts = CORPORA[name].prepare(shared / "corpora" / name, CorpusSettings()).cuts
    assert sum(len(cut.supervisions[0].text.split()) for cut in cuts["test"]) == test_words
    groups = [speakers(cuts[split]) for split in SPLITS]
    assert len(set.union(*groups)) == sum(map(len, groups))


def test_synthetic_speech_repeats_and_its_test_voices_are_unseen(tmp_path):
    sizes = CorpusSettings(train_utterances=50, test_utterances=10)
    first, second = (CORPORA["synthetic"].prepare(tmp_path / n, sizes).cuts for n in "ab")
    groups = [speakers(first[split]) for split in SPLITS]
    assert len(set.union(*groups)) == sum(map(len, groups)) > 60
    for one, other in zip(first["test"], second["test"]):
        assert np.array_equal(one.load_audio(), other.load_audio())


def run_sh(*arguments):
    environment = os.environ | {"PYTHON": sys.executable}
    command = ["bash", RUN_SH, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_run_sh_unpacks_an_archive_and_prepares_it(an4_folder, tmp_path):
    archive = tmp_path / "an4.tar.gz"
    with tarfile.open(archive, "w:gz") as tar:
        tar.add(an4_folder, "an4-master")
    whole, options = archive.read_bytes(), ["--url", archive.as_uri(), "--dl-dir", tmp_path / "d l"]

    archive.write_bytes(whole[: len(whole) // 2])
    failed = run_sh(*options, "--stop-stage", "0")
    assert failed.returncode == 1 and "cannot get AN4" in failed.stderr
    assert not any((tmp_path / "d l").iterdir())

    archive.write_bytes(whole)
    options += [f"--exp-dir={tmp_path / 'exp'}", "--set", "corpus.dev_speakers=1", "--jobs", "1"]
    finished = run_sh(*options, "--stop-stage", "1")
    assert finished.returncode == 0, finished.stderr
    assert len(load_features(tmp_path / "exp/features/train.npz")) == 6

    archive.unlink()
    assert "already there" in run_sh(*options, "--stop-stage", "0").stdout


def test_audio_that_no_transcript_lists_is_named(an4_folder, caplog):
    for name in ("stray.wav", "._an0-faaa-b.wav"):
        (an4_folder / "wav/train/faaa" / name).touch()
    CORPORA["an4"].prepare(an4_folder, CorpusSettings(dev_speakers=1))
    assert "left out 1 audio file(s) that are not in etc/*.fileids: stray" in caplog.text
