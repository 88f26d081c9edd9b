import json
import os
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.formats.ctm import parse_ctm
from icefall_ts.formats.mgb import MgbSegment
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe.corpora.mgb3 import prepare_mgb3, select_segments
from icefall_ts.recipe.data.references import apply_glm
from icefall_ts.recipe.export.recogniser import pieces, read_audio
from icefall_ts.recipe.settings.data import CorpusSettings
from icefall_ts.scoring import word_errors
from tests.recipe.tiny import EGS, run_recipe

assemble = runpy.run_path(str(EGS / "mgb3/ASR/local/assemble_shows.py"))["assemble"]
SCTK = Path("/usr/lib/sctk/bin")


def settings(**changes):
    return CorpusSettings(**{"test_set": "dev17b", "dev_shows": 1} | changes)


@pytest.fixture
def shows(an4_folder, tmp_path):
    assemble(an4_folder, tmp_path / "mgb", per_show=2)
    return tmp_path / "mgb"


def test_selection_takes_the_best_matched_hours_of_plausible_speech(caplog):
    scores = [(30, 0.3), (0, 0.9), (10, 0.3), (0, 0.1), (20, 0.3), (float("nan"), 0.3), (5, 0.3)]
    segments = [
        MgbSegment(str(n), "show", 0, 1800, "s", ("A",), pmer, None, awd)
        for n, (pmer, awd) in enumerate(scores)
    ]

    def chosen(**changes):
        return "".join(s.name for s in select_segments(segments, settings(**changes), Path("list")))

    assert chosen() == "0246"
    assert chosen(hours=1.2) == "26"
    assert "selected 2 of 7 segments, 1.00 of 3.50 hours" in caplog.text
    assert "were not selected: 0, 1, 3, 4, 5" in caplog.text
    assert chosen(max_pmer=20) == "246"
    assert chosen(hours=1, max_awd=1) == "16"
    segments.append(MgbSegment("7", "show", 0, 0.3, "s", ("A",)))
    assert chosen() == "02467"
    with pytest.raises(InputError, match="segment 7 has no PMER"):
        chosen(hours=1)


def test_shows_are_cut_back_into_their_utterances(shows, an4_folder):
    cuts = prepare_mgb3(shows, settings()).cuts
    recordings = [{cut.recording_id for cut in cuts[split]} for split in ("train", "dev", "test")]
    assert recordings == [{"train_00", "train_01", "train_03"}, {"train_02"}, {"dev17b_00"}]
    original = soundfile.read(an4_folder / "wav/test/fccc/an1-fccc-b.wav")[0]
    assert cuts["test"][1].supervisions[0].text == "NO YES"
    assert np.allclose(cuts["test"][1].load_audio()[0], original, atol=1e-4)


def test_a_segment_without_words_is_named(shows, caplog):
    (path,) = shows.rglob("train_00.xml")
    music = '<segment id="music" starttime="0" endtime="1"/></segments>'
    path.write_text(path.read_text().replace("</segments>", music))
    prepare_mgb3(shows, settings())
    assert "have no words: train_00-music" in caplog.text


def test_lists_and_kaldi_directories_mix(shows):
    (shows / "lists").mkdir()
    (shows / "lists/small.txt").write_text("\ufeffwav/train_00.wav\r\n\r\ntrain_01\r\n")
    (data := shows / "data/tune").mkdir(parents=True)
    (data / "wav.scp").write_text("a wav/train_03.wav\n")
    (data / "text").write_text("a YES NO YES\n")
    cuts = prepare_mgb3(shows, settings(train_set="small", dev_set="data/tune")).cuts
    assert [len(cuts[split]) for split in ("train", "dev", "test")] == [4, 1, 2]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("dev17b", lambda p: p.write_text("train_00"), "dev17b:1: .* already listed at .*train:1"),
        ("dev17b", lambda p: p.write_text("../absent"), "holds none of absent.xml"),
        ("dev17b", Path.unlink, "holds none of dev17b, dev17b.txt"),
        ("train", lambda p: p.write_text("train_00"), "dev_shows is 1, which leaves none"),
        ("wav/train_01.wav", lambda p: p.write_text("text"), "train_01.wav: unreadable audio"),
        ("wav/train_01.wav", lambda p: os.truncate(p, 2000), "train_01.wav may be truncated"),
        ("wav/train_01.wav", lambda p: shutil.copy(p, p.parents[1]), "keep only one"),
    ],
)
def test_a_faulty_copy_is_named(shows, name, damage, message):
    damage(shows / name)
    with pytest.raises(InputError, match=message):
        prepare_mgb3(shows, settings())


def test_a_hypothesis_takes_the_alternative_that_was_said(tmp_path):
    (glm := tmp_path / "a.glm").write_text(
        '[UM] => [%HES]\n;; INPUT_DEPENDENT_APPLICATION = "ctm"\n'
        "[HE'S] => [{HE'S / HE IS / HE HAS}] / [ ] __ [ ]\n"
    )
    ref = {"a": ["he", "has", "(um)", "gone"], "b": ["(um)", "he's", "in"]}
    ref, hyp = apply_glm(glm, ref, {"a": ["HE'S", "GONE"], "b": ["UM", "HE'S", "ON"]})
    assert hyp == {"a": ["HE", "HAS", "GONE"], "b": ["%HES", "HE'S", "ON"]}
    assert word_errors(ref, hyp, markup=True).errors == 1


def test_long_audio_is_cut_in_its_pauses():
    features = np.ones((9000, 2))
    features[2500:2540] = features[6000:6040] = 0
    cut = pieces(features)
    assert [(piece.start // 100, piece.stop // 100) for piece in cut] == [
        (0, 25),
        (25, 60),
        (60, 90),
    ]
    assert pieces(features[:5]) == [slice(0, 5)]


@pytest.mark.parametrize(("rate", "name"), [(8000, "a.wav"), (44100, "a.flac"), (48000, "a b.ogg")])
def test_audio_comes_at_the_rate_of_the_model(tmp_path, rate, name):
    def tone(sample_rate):
        return 0.4 * np.sin(2 * np.pi * 440 * np.arange(sample_rate) / sample_rate)

    soundfile.write(tmp_path / name, np.stack([tone(rate), 0 * tone(rate)], 1), rate)
    for channel, gain in ((None, 0.5), (0, 1), (1, 0)):
        error = read_audio(tmp_path / name, 16000, channel) - gain * tone(16000)
        assert np.abs(error[500:-500]).max() < 0.03
    with pytest.raises(InputError, match="has channels 0 to 1, not 2"):
        read_audio(tmp_path / name, 16000, 2)


@pytest.fixture(scope="module")
def finished(shared, tmp_path_factory):
    """Every stage, on real speech, with a user's segmentation, lexicon, STM and GLM."""
    root = tmp_path_factory.mktemp("mgb3")
    assemble(shared / "corpora/an4", root / "shows", per_show=14, max_shows=9)
    (root / "shows/dev17b").write_text("dev17b_00\n")
    flags = [f"corpus.{key}={root}/shows/dev17b.{key}" for key in ("segments", "stm", "glm")]
    flags += [f"lang.lexicon={root}/shows/lexicon.txt", "corpus.dev_shows=1", "corpus.max_pmer=40"]
    flags += ["training.epochs=3", "systems.monophone.training.epochs=5", "lm.rescoring=train"]
    results = run_recipe("mgb3", root / "shows", root / "exp", *flags, "lang.max_unknown=0.5")
    assert main(["export", str(root / "exp"), str(root / "my model")]) == 0
    return root, results


def test_the_score_is_that_of_the_files_and_of_nist(finished, capsys):
    root, results = finished
    student, exp = results["systems"]["student"], root / "exp"
    assert len(read_transcripts(exp / "decode/student/test/hyp.txt", "text")) == 7
    assert len(read_transcripts(exp / results["ref"], "text")) == 14
    assert student["errors"] < student["words"]
    capsys.readouterr()
    main(["score", str(exp / results["ref"]), str(exp / student["hyp"]), "--markup", "--json"])
    assert json.loads(capsys.readouterr().out)["wer"] == pytest.approx(student["wer"])

    if not SCTK.is_dir():
        pytest.skip("the rest needs NIST's sctk")
    script = """
        csrfilt.sh -i stm corpus/test.glm < corpus/test.stm > ../ref.stm
        csrfilt.sh -i ctm corpus/test.glm < scoring/student/hyp.ctm > ../hyp.ctm
        sclite -D -r ../ref.stm stm -h ../hyp.ctm ctm -o rsum stdout | grep Sum
    """
    path = {"PATH": f"{SCTK}:/usr/bin:/bin"}
    row = subprocess.check_output(["sh", "-ec", script], cwd=exp, env=path, text=True)
    counts = [int(count) for count in row.replace("|", " ").split()[1:9]]
    assert (counts[1], counts[6]) == (student["words"], student["errors"])


def transcribe(capsys, *arguments):
    capsys.readouterr()
    assert main(["transcribe", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def test_an_exported_system_says_what_the_experiment_did(finished, tmp_path, capsys):
    root, _ = finished
    audio, rate = soundfile.read(root / "shows/wav/dev17b_00.wav", dtype="int16")
    paths = []
    for line in (root / "shows/dev17b.segments").read_text().splitlines()[:7]:
        name, _, start, end = line.split()
        paths.append(tmp_path / f"{name}.wav")
        soundfile.write(
            paths[-1], audio[round(float(start) * rate) : round(float(end) * rate)], rate
        )
    printed = transcribe(capsys, root / "my model", "--same-speaker", *paths)
    assert printed == (root / "exp/decode/student/test/hyp.txt").read_text()

    wide = resample(audio / 2**15, 3 * len(audio))  # By Fourier transform, which loses nothing.
    soundfile.write(tmp_path / "whole show.flac", np.stack([wide, wide], 1), 48000, "PCM_24")
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    files = tmp_path / "whole show.flac", root / "shows/wav/dev17b_00.wav", tmp_path / "empty.wav"
    timed = parse_ctm(transcribe(capsys, root / "my model", "--ctm", *files), "output")
    resampled, original = ([w.word for w in timed[n]] for n in ("whole_show", "dev17b_00"))
    assert word_errors({"a": original}, {"a": resampled}).wer < 25
    assert timed["whole_show"][-1].end > len(audio) / rate - 5
    assert timed["empty"] == []


def test_mistakes_in_export_and_transcription_get_one_line(finished, tmp_path, capsys):
    def refused(*arguments):
        assert main(list(map(str, arguments))) == 1
        return capsys.readouterr().err.splitlines()[-1]

    root, _ = finished
    exp, model = (shutil.copytree(root / name, tmp_path / name) for name in ("exp", "my model"))
    assert "has no model 'ensemble'" in refused("export", exp, model, "--system=ensemble")
    assert "holds other files" in refused("export", exp, root / "shows")
    shutil.copy(exp / "models/baseline/model.pt", exp / "models/student")
    assert "run stage 6" in refused("export", exp, model)

    assert "unreadable audio" in refused("transcribe", model, root / "shows/dev17b")
    assert "cannot be read" in refused("transcribe", model, tmp_path / "absent.wav")
    assert "has no model.json" in refused("transcribe", exp, tmp_path / "absent.wav")
    for name in ("jit.pt", "model.json", "front-end.json"):
        whole = (model / name).read_bytes()
        (model / name).write_bytes(whole[: len(whole) // 2])
        assert f"{name}: damaged" in refused("transcribe", model, tmp_path / "absent.wav")
        (model / name).write_bytes(whole)
