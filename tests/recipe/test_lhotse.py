"""`icefall-ts run lhotse`: the user's own cuts, lang directory and BPE units."""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from lhotse import (
    CutSet,
    Fbank,
    FbankConfig,
    Mfcc,
    MonoCut,
    NumpyFilesWriter,
    Recording,
    SupervisionSegment,
)

from icefall_ts.cli.main import main
from icefall_ts.compile.lang import Lang
from icefall_ts.compile.prepare import prepare_bpe_lang, prepare_phone_lang
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import read_lines, read_text, write_text
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.corpora import SPLITS
from icefall_ts.recipe.corpora.lhotse_cuts import prepare_lhotse
from icefall_ts.recipe.corpora.loading import load_samples
from icefall_ts.recipe.data.batches import Split, load_features
from icefall_ts.recipe.data.features import FrontEnd
from icefall_ts.recipe.settings.data import CorpusSettings

RATE = 16000
TEXTS = ["YES NO", "NO", "YES YES ON"]


def session(folder, name, channels=1):
    """Three seconds of noise, with an utterance in each."""
    noise = np.random.default_rng(list(name.encode())).normal(0, 0.1, (3 * RATE, channels))
    soundfile.write(folder / f"{name}.wav", noise * np.linspace(0.2, 1, 3 * RATE)[:, None], RATE)
    cut = Recording.from_file(folder / f"{name}.wav").to_cut()
    cut.supervisions = [
        SupervisionSegment(f"{name}-{n}", name, n + 0.1, 0.8, channels - 1, text, speaker=f"s{n}")
        for n, text in enumerate(TEXTS)
    ]
    return cut


@pytest.fixture
def corpus(tmp_path):
    """Writes each set's session as `change` makes it, and returns their folder."""
    (folder := tmp_path / "recipe/data/my cuts").mkdir(parents=True)

    def write(change=lambda cut: [cut], channels=1):
        for split in SPLITS:
            cuts = CutSet.from_cuts(list(change(session(folder.parent, split, channels))))
            cuts.to_file(folder / f"mine_cuts_{split}.jsonl.gz")
        return folder

    return write


def edit(manifest, change):
    entries = [json.loads(line) for _, line in read_lines(manifest)]
    for entry in entries:
        change(entry)
    write_text(manifest, "".join(json.dumps(entry) + "\n" for entry in entries))


def with_features(cut, folder, extractor=None):
    extractor = extractor or Fbank(FbankConfig(num_mel_bins=24))
    return cut.compute_and_store_features(extractor, NumpyFilesWriter(folder / "feats"))


def stage_one(folder, exp_dir, *flags):
    if not any(flag.startswith("lang.") for flag in flags):
        flags = ("lang.lexicon=graphemes", *flags)
    if not (lm := exp_dir.with_name("lm.arpa")).exists():
        unigrams = "".join(f"-1 {word}\n" for word in ["<s>", "</s>", "NO", "YES", "ON", "NOSE"])
        lm.write_text(f"\\data\\\nngram 1=6\n\\1-grams:\n{unigrams}\\end\\\n")
    settings = load_settings("lhotse", assignments=[f"lm.arpa={lm}", *flags])
    run_experiment("lhotse", folder, exp_dir, settings, stop_stage=1)


def trimmed(cut):
    return cut.trim_to_supervisions()


SHAPES = {
    "whole": lambda cut: [cut],
    "trimmed": trimmed,
    "with context": lambda cut: cut.trim_to_supervisions(min_duration=1.6),
    "padded": lambda cut: [each.pad(2.0, direction="both") for each in trimmed(cut)],
    "joined": lambda cut: [(parts := list(trimmed(cut)))[0].append(parts[1]).append(parts[2])],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_cut_gives_each_supervision_once(corpus, tmp_path, shape):
    folder = corpus(SHAPES[shape])
    cuts = prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch").cuts["test"]
    assert [cut.supervisions[0].text for cut in cuts] == TEXTS
    audio = soundfile.read(folder.parent / "test.wav", dtype="float32")[0]
    for second, cut in enumerate(cuts):
        assert np.array_equal(load_samples(cut), audio[second * RATE + 1600 :][:12800])


def overlapping(cut):
    """The second supervision begins before the first ends, and the third lies within it."""
    for said, (start, duration) in zip(cut.supervisions, [(0.1, 1.3), (0.7, 2.0), (1.7, 0.8)]):
        said.start, said.duration = start, duration
    return trimmed(cut).to_eager()


def as_shar(folder, **fields):
    for split in SPLITS:
        (folder / split).mkdir()
        manifest = folder / f"mine_cuts_{split}.jsonl.gz"
        CutSet.from_file(manifest).to_shar(
            folder / split, fields, shard_size=2, warn_unused_fields=False
        )
        manifest.unlink()
    return folder


@pytest.mark.parametrize("shape", ["plain", "padded", "faster", "in files", "in Shar"])
def test_overlapping_speech_is_heard_once_and_whole(corpus, tmp_path, shape):
    change = {
        "padded": lambda cuts: cuts.pad(duration=5),
        "faster": lambda cuts: cuts.perturb_speed(1.1),
        "in files": lambda cuts: cuts.save_audios(tmp_path / "files", progress_bar=False),
    }.get(shape, lambda cuts: cuts)
    folder = corpus(lambda cut: change(overlapping(cut)))
    if shape == "in Shar":
        as_shar(folder, recording="flac")
    cuts = prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch").cuts["test"]
    assert [cut.supervisions[0].text for cut in cuts] == TEXTS
    audio = soundfile.read(folder.parent / "test.wav", dtype="float32")[0]
    for cut, (first, last) in zip(cuts, [(1600, 22400), (11200, 43200), (27200, 40000)]):
        if shape == "faster":
            assert cut.num_samples == pytest.approx((last - first) / 1.1, abs=2)
        else:
            assert np.allclose(load_samples(cut), audio[first:last], atol=1e-4)


def test_every_cut_is_trained_on_or_named(corpus, tmp_path, caplog):
    def of_all_kinds(session):
        name, cuts = session.recording_id, list(trimmed(session))
        stereo = replace(session, start=0.1, duration=0.8, supervisions=cuts[0].supervisions)
        stereo.supervisions = [replace(stereo.supervisions[0], channel=[0, 1])]
        noisy = cuts[1].mix(cuts[2].drop_supervisions(), snr=5)
        return [
            *(cut.with_id(f"{name}-mic{cut.channel}") for cut in stereo.to_mono()),
            cuts[1].with_id(f"{name}-Jose\u0301"),
            replace(noisy, id=f"{name}-noisy"),
            *(cuts[1].with_id(f"{name}-again{n}") for n in range(12)),
        ]

    folder = corpus(of_all_kinds, channels=2)
    edit(folder / "mine_cuts_train.jsonl.gz", lambda _: None)  # That escapes the accent.
    stage_one(folder, exp := tmp_path / "exp")
    trained = Split(exp / "features/train.npz", exp / "corpus/train.txt").load()
    assert [u.name for u in trained] == [f"train-{n}" for n in ("mic0", "mic1", "José", "noisy")]
    named = [line.split()[0] for _, line in read_lines(exp / "corpus/left-out.txt")]
    assert named == [f"{split}-again{n}" for split in SPLITS for n in range(12)]
    assert f"train-again9, and the others in {exp / 'corpus/left-out.txt'}" in caplog.text


def test_an_id_that_a_transcript_would_hide_is_refused(corpus, tmp_path):
    folder = corpus(lambda cut: [each.with_id(f";;{each.id}") for each in trimmed(cut)])
    with pytest.raises(InputError, match=r"';;train-0' .* cannot begin with ;;"):
        stage_one(folder, tmp_path / "exp")


@pytest.mark.parametrize("fields", [{"recording": "flac"}, {"features": "numpy"}])
def test_shar_gives_the_features_of_its_cuts_and_is_not_unpacked(corpus, tmp_path, fields):
    folder = corpus(lambda cut: [with_features(each, tmp_path) for each in trimmed(cut)])
    stage_one(folder, tmp_path / "plain")
    as_shar(folder, **fields)
    for path in [*folder.parent.glob("*.wav"), *tmp_path.glob("feats/*/*")]:
        path.unlink()
    stage_one(folder, tmp_path / "shar", "features.bins=24")
    plain, shar = (load_features(tmp_path / f"{n}/features/train.npz") for n in ("plain", "shar"))
    assert list(shar) == list(plain) == ["train-0", "train-1", "train-2"]
    assert all(np.allclose(shar[name], plain[name], atol=2e-3) for name in plain)
    assert not (tmp_path / "shar/corpus/audio").exists()


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("recording.000000.tar", 9000, r"000000\.tar: damaged, truncated"),
        ("recording.000001.tar", None, r"cuts\.000001\.jsonl\.gz:1: "),
        ("cuts.000001.jsonl.gz", None, r"000001\.tar: its cuts are missing"),
    ],
)
def test_an_incomplete_shar_is_named(corpus, tmp_path, name, size, message):
    path = as_shar(folder := corpus(trimmed), recording="wav") / "dev" / name
    if size:
        path.write_bytes(path.read_bytes()[:size])
    else:
        path.unlink()
    with pytest.raises(InputError, match=message):
        prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch")


def test_a_supervision_is_heard_on_its_own_channel(corpus, tmp_path):
    folder = corpus(channels=2)
    cut = prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch").cuts["test"][0]
    audio = soundfile.read(folder.parent / "test.wav", dtype="float32")[0]
    assert np.array_equal(load_samples(cut), audio[1600:14400, 1])


@pytest.mark.parametrize("stored", [False, True])
def test_a_mix_with_noise_is_what_lhotse_makes_of_it(corpus, tmp_path, stored):
    mixes = {}

    def mixed(cut):
        cut = with_features(cut, tmp_path) if stored else cut
        speech, noise = next(iter(trimmed(cut))), cut.drop_supervisions().truncate(offset=2.2)
        mixes[cut.recording_id] = speech.mix(noise, snr=5, preserve_id="left")
        return [mixes[cut.recording_id]]

    (cut,) = prepare_lhotse(corpus(mixed), CorpusSettings(), tmp_path / "scratch").cuts["dev"]
    if stored:
        assert np.allclose(cut.load_features(), mixes["dev"].load_features(), atol=1e-4)
    else:
        assert np.allclose(load_samples(cut), mixes["dev"].load_audio()[0], atol=1e-6)


def test_stored_features_are_those_of_the_audio_even_after_a_move(corpus, tmp_path):
    folder = corpus(
        lambda cut: [with_features(c, tmp_path / "recipe/data/my cuts") for c in trimmed(cut)]
    )
    stage_one(folder, tmp_path / "audio", "corpus.features=audio", "features.bins=24")
    moved = shutil.move(folder, tmp_path / "elsewhere")
    shutil.rmtree(tmp_path / "recipe")
    stage_one(moved, tmp_path / "stored")
    audio, stored = (
        load_features(tmp_path / f"{n}/features/test.npz") for n in ("audio", "stored")
    )
    assert list(stored) == ["test-0", "test-1", "test-2"]
    assert all(np.allclose(stored[name], audio[name], atol=2e-3) for name in audio)
    assert FrontEnd.load(tmp_path / "stored/features/front-end.json").bins == 24


@pytest.mark.parametrize("extractor", [Mfcc(), Fbank(FbankConfig(num_mel_bins=24, high_freq=4000))])
def test_other_features_train_but_cannot_be_exported(corpus, tmp_path, extractor):
    stage_one(corpus(lambda cut: [with_features(cut, tmp_path, extractor)]), tmp_path / "exp")
    assert load_features(tmp_path / "exp/features/dev.npz")["dev-1"].shape[0] == 80
    with pytest.raises(InputError, match=r"corpus\.features=audio"):
        FrontEnd.load(tmp_path / "exp/features/front-end.json")


def test_relative_paths_start_from_the_recipe(corpus, tmp_path):
    folder = corpus()
    manifest = folder / "mine_cuts_dev.jsonl.gz"
    edit(manifest, lambda cut: cut["recording"]["sources"][0].update(source="data/dev.wav"))
    assert len(prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch").cuts["dev"]) == 3


def test_a_command_runs_once_and_only_if_allowed(corpus, tmp_path):
    folder, log = corpus(), tmp_path / "log"
    command = {"type": "command", "source": f"echo ran >> '{log}'; cat data/train.wav"}
    edit(
        folder / "mine_cuts_train.jsonl.gz", lambda c: c["recording"]["sources"][0].update(command)
    )
    with pytest.raises(InputError, match=r"train\.jsonl\.gz:1: .* --allow-commands"):
        stage_one(folder, tmp_path / "exp")
    assert not log.exists()
    stage_one(folder, tmp_path / "exp", "corpus.allow_commands=true", "corpus.speeds=[0.9, 1]")
    assert log.read_text() == "ran\n"
    assert len(load_features(tmp_path / "exp/features/train.npz")) == 6


def test_copies_at_other_speeds_are_trained_on_but_not_counted_as_text(corpus, tmp_path):
    stage_one(corpus(lambda cut: [cut, cut.perturb_speed(1.1)]), tmp_path / "exp")
    assert len(read_transcripts(tmp_path / "exp/corpus/train.txt")) == 6
    assert read_text(tmp_path / "exp/corpus/sentences.txt").splitlines() == TEXTS


def test_a_few_bad_supervisions_are_named_and_many_stop_the_run(corpus, tmp_path, caplog):
    def with_bad_ones(cut, good):
        said = cut.supervisions[0]
        cut.supervisions = [replace(said, id=f"{cut.id}-{n}") for n in range(good)]
        cut.supervisions += [replace(said, id="late", start=2.9), replace(said, text=None)]
        return [cut, MonoCut("silence", 0, 1, 0, recording=cut.recording)]

    folder = corpus(lambda cut: with_bad_ones(cut, 9))
    assert len(prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch").cuts["dev"]) == 9
    assert "outlast their audio: late" in caplog.text
    assert re.search("have no transcript.*, silence", caplog.text)
    with pytest.raises(InputError, match="trim_to_supervisions"):
        prepare_lhotse(corpus(lambda cut: with_bad_ones(cut, 2)), CorpusSettings(), tmp_path / "s")


def test_sets_are_found_by_name_or_held_out(corpus, tmp_path):
    folder = corpus()
    (folder / "mine_cuts_dev.jsonl.gz").rename(folder / "mine_cuts_2019.jsonl.gz")
    with pytest.raises(InputError, match=r"corpus\.dev_set=NAME \(there are: mine_cuts_2019"):
        stage_one(folder, tmp_path / "exp")

    def names(*flags):
        settings = load_settings("lhotse", assignments=flags).corpus
        cuts = prepare_lhotse(folder, settings, tmp_path / "scratch").cuts
        return [cut.id for cut in cuts["dev"]]

    assert names("corpus.dev_set=2019") == ["dev-0", "dev-1", "dev-2"]
    assert len(names("corpus.dev_set=2019,mine_cuts_test.jsonl.gz")) == 6
    assert names("corpus.dev_set=train", "corpus.dev_speakers=1") == ["train-1"]
    shutil.copy(folder / "mine_cuts_test.jsonl.gz", folder / "other_cuts_test.jsonl.gz")
    with pytest.raises(InputError, match=r"may be mine_cuts_test\S+ or other_cuts_test"):
        names("corpus.dev_set=2019")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cut: cut.pop("type"), "is not a lhotse cut"),
        (lambda cut: cut.pop("duration"), "damaged cut: duration is missing"),
        (lambda cut: cut.update(start=float("nan")), "start must be a number of seconds"),
        (lambda cut: cut.update(supervisions={}), "supervisions must be a list"),
        (lambda cut: cut["supervisions"][1].update(duration="1"), r"\[1\]\.duration must be"),
        (lambda cut: cut["supervisions"][0].update(text=5), "text must be a string"),
        (lambda cut: cut["supervisions"][0].update(text="\udce9"), "text must be .* Unicode"),
        (lambda cut: cut["recording"].update(sampling_rate=0), r"recording\.sampling_rate must"),
        (lambda cut: cut["recording"]["sources"][0].update(type="shar"), r"recording\.N\.tar"),
        (lambda cut: cut.pop("recording"), "neither audio nor features"),
        (lambda cut: cut["recording"]["sources"][0].update(source="no.wav"), "no audio file"),
        (lambda cut: cut["recording"]["sources"][0].update(type="memory"), "save_audios"),
        (lambda cut: cut["supervisions"][0].update(id="a b"), "must be one word"),
    ],
)
def test_a_faulty_cut_is_named(corpus, tmp_path, change, message):
    edit((folder := corpus()) / "mine_cuts_dev.jsonl.gz", change)
    with pytest.raises(InputError, match=rf"dev\.jsonl\.gz:1: .*{message}"):
        prepare_lhotse(folder, CorpusSettings(), tmp_path / "scratch")


def test_a_phone_lang_is_used_as_it_is_and_gets_a_token_lm(corpus, tmp_path, capsys):
    lexicon = [Pronunciation(word, tuple(word.lower())) for word in ("YES", "NO", "ON")]
    prepare_phone_lang(lang := tmp_path / "lang_phone", lexicon)
    stage_one(folder := corpus(), tmp_path / "exp", f"lang.dir={lang}")
    for name in ("lang", "decoding-lang"):
        assert (tmp_path / "exp" / name / "L.pt").read_bytes() == (lang / "L.pt").read_bytes()
    assert (tmp_path / "exp/lang/P.fst.txt").exists() and not (lang / "P.fst.txt").exists()
    (lang / "Linv.pt").touch()
    capsys.readouterr()
    stage_one(folder, tmp_path / "exp", f"lang.dir={lang}")
    assert "done in" not in capsys.readouterr().out


def test_a_bpe_lang_keeps_its_tokens_and_spells_new_words(corpus, tmp_path):
    prepare_bpe_lang(lang := tmp_path / "lang_bpe", ["YES NO"], vocab_size=9)
    stage_one(folder := corpus(), tmp_path / "exp", f"lang.dir={lang}")
    trained, decoded = (Lang(tmp_path / "exp" / name) for name in ("lang", "decoding-lang"))
    assert trained.tokens == decoded.tokens == Lang(lang).tokens
    assert "ON" in trained.words and decoded.words.keys() - trained.words.keys() == {"NOSE"}
    with pytest.raises(InputError, match=r"another letter case, so set corpus\.letter_case"):
        stage_one(folder, tmp_path / "exp", f"lang.dir={lang}", "corpus.letter_case=lower")


def test_stored_features_and_bpe_units_reach_an_export(corpus, tmp_path, capsys):
    folder, exp_dir = corpus(lambda cut: [with_features(cut, tmp_path)]), tmp_path / "exp"
    flags = ["lang={lexicon: bpe, vocab_size: 9}", "model={width: 16, dilations: [1]}"]
    flags += ["training={epochs: 1, precision: float32}", "systems.student.teachers=teacher-1"]
    options = [f"--corpus-dir={folder}", f"--exp-dir={exp_dir}", "--jobs=1", "--systems=student"]
    assert main(["run", "lhotse", *options, *(f"--set={flag}" for flag in flags)]) == 0
    student = read_json(exp_dir / "results.json")["systems"]["student"]
    assert (student["outputs"], student["words"]) == (9, 6)
    assert not (exp_dir / "trees").exists()
    assert main(["export", str(exp_dir), str(tmp_path / "model")]) == 0
    assert main(["transcribe", str(tmp_path / "model"), str(folder.parent / "test.wav")]) == 0
