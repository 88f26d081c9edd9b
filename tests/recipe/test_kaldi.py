"""Kaldi data directories as they come: any audio, commands, bad segments and missing sets."""

import numpy as np
import pytest
import soundfile

from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.kaldi import prepare_kaldi
from icefall_ts.recipe.corpora.loading import load_samples
from icefall_ts.recipe.data.batches import load_features
from icefall_ts.recipe.settings.data import CorpusSettings

SAMPLES = np.random.default_rng(0).integers(-3000, 3000, 16000).astype(np.int16)


@pytest.fixture
def data(tmp_path):
    (tmp_path / "recipe/wav").mkdir(parents=True)
    soundfile.write(tmp_path / "recipe/wav/a.wav", SAMPLES, 16000)
    for split in SPLITS:
        (folder := tmp_path / "recipe/data" / split).mkdir(parents=True)
        (folder / "wav.scp").write_text(f"{split} wav/a.wav\n")
        (folder / "text").write_text(f"{split} YES NO\n")
    return tmp_path / "recipe/data"


def sphere(path):
    soundfile.write(path, SAMPLES, 16000, "PCM_16", format="NIST")


def streamed_wav(path):
    """As a program writes it to a pipe: with no lengths in its header."""
    soundfile.write(path, SAMPLES, 16000, format="WAV")
    whole = path.read_bytes()
    path.write_bytes(whole[:4] + bytes(4) + whole[8:40] + bytes(4) + whole[44:])


def lossless_m4a(path):
    av = pytest.importorskip("av")
    with av.open(str(path), "w", format="ipod") as container:
        stream = container.add_stream("alac", rate=16000, layout="mono")
        frame = av.AudioFrame.from_ndarray(SAMPLES[None], format="s16p", layout="mono")
        frame.sample_rate = 16000
        for packet in (*stream.encode(frame), *stream.encode(None)):
            container.mux(packet)


@pytest.mark.parametrize("write", [sphere, streamed_wav, lossless_m4a])
def test_a_segment_of_any_kind_of_file_has_the_same_samples(data, write):
    write(data / "audio")
    (data / "train/wav.scp").write_text("r data/audio\n")
    (data / "train/segments").write_text("train r 0.25 0.75\n")
    (cut,) = prepare_kaldi(data, CorpusSettings()).cuts["train"]
    assert np.array_equal(load_samples(cut) * 2**15, SAMPLES[4000:12000])


def test_a_piped_wav_scp_runs_only_with_the_option(data, tmp_path, capsys):
    (data / "test/wav.scp").write_text(f"\ntest touch '{tmp_path}/ran'; cat wav/a.wav |\n")
    command = ["run", "kaldi", f"--corpus-dir={data}", f"--exp-dir={tmp_path / 'exp'}", "--jobs=1"]
    command += ["--stop-stage=1", "--set=lang.lexicon=graphemes"]
    assert main(command) == 1 and not (tmp_path / "ran").exists()
    said = capsys.readouterr().err
    assert "test/wav.scp:2: holds the command" in said and "--allow-commands" in said
    assert main([*command, "--allow-commands"]) == 0
    piped, plain = (load_features(tmp_path / f"exp/features/{s}.npz")[s] for s in ("test", "dev"))
    assert np.array_equal(piped, plain)


def test_a_few_bad_segments_are_left_out_and_named(data, caplog):
    soundfile.write(data / "empty.wav", np.zeros(0), 16000)
    bad = {"none": "r 0.5 0.5", "back": "r 0.6 0.2", "late": "r 5 6", "void": "e 0 0.4"}
    segments = {f"u{n}": "r 0 0.5" for n in range(40)} | bad
    (data / "train/wav.scp").write_text("r wav/a.wav\ne data/empty.wav\nidle wav/a.wav\n")
    (data / "train/segments").write_text("".join(f"{n} {s}\n" for n, s in segments.items()))
    (data / "train/text").write_text("".join(f"{name} YES\n" for name in segments))
    assert len(prepare_kaldi(data, CorpusSettings()).cuts["train"]) == 40
    assert "are empty or outlast their audio: none, back, late, void" in caplog.text
    assert "have no segments: idle" in caplog.text


def test_faults_are_named_in_the_users_own_files(data):
    (data / "dev/wav.scp").write_text("\n\ndev wav/absent.wav\n")
    with pytest.raises(InputError, match=f"{data}/dev/wav.scp:3: there is no audio file"):
        prepare_kaldi(data, CorpusSettings())


def test_without_dev_the_message_says_what_to_set(data):
    (data / "dev").rename(data / "2019")
    with pytest.raises(InputError, match=r"dev_set=NAME \(there are: 2019, .*dev_set=train"):
        prepare_kaldi(data, CorpusSettings())
