"""Speech without transcripts, and the pretrained model that teaches it."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lhotse import CutSet

from icefall_ts import InputError, MmiTrainingGraphCompiler, PretrainedTeacher, Scores, TokenKLLoss
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.files import read_text
from icefall_ts.formats.transcripts import read_transcripts
from icefall_ts.recipe import load_settings, run_experiment
from icefall_ts.recipe.corpora.lhotse_cuts import prepare_lhotse
from icefall_ts.recipe.criteria import make_criterion
from icefall_ts.recipe.data import untranscribed
from icefall_ts.recipe.data.batches import Batch, Split, Utterance
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.settings.data import CorpusSettings
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.supervision import pretrained
from tests.oracle import randn
from tests.recipe.test_ctc import torch_ctc
from tests.recipe.test_lhotse import session
from tests.teachers.test_pretrained import ctc, hf  # noqa: F401

DATA = Path(__file__).parents[1] / "data"
SECRET = "ZZY"
FLAGS = [
    "corpus={untranscribed: true, transcribed_hours: 0.0004, speeds: [1, 1.1]}",
    "lang={alphabet: XYZ, max_unknown: 1}",
    "model={network: tdnn, width: 8, dilations: [1]}",
    "training={epochs: 1, precision: float32}",
    "systems.student.training.epochs=1",
    "decoding={lm_scales: 1, word_penalties: 0}",
]


def write_corpus(folder):
    """Of three transcribed utterances the middle one is held back. Three more have no text."""
    folder.mkdir()
    for split in ("train", "dev", "test"):
        cuts = [session(folder, split)]
        for said, text in zip(cuts[0].supervisions, ["X YX", SECRET, "XY X"]):
            said.text = text
        if split == "train":
            cuts += [session(folder, "partly"), replace(session(folder, "bare"), supervisions=[])]
            first, second, _ = cuts[1].supervisions
            cuts[1].supervisions = [replace(first, text=None), replace(second, text="")]
            cuts[2].id = "bare"
        CutSet.from_cuts(cuts).to_file(folder / f"cuts_{split}.jsonl.gz")
    return folder


@pytest.fixture(scope="module")
def run(ctc, tmp_path_factory):  # noqa: F811
    folder = tmp_path_factory.mktemp("untranscribed")
    flags = [*FLAGS, *(f"systems.{n}.pretrained={ctc[0]}" for n in ("student", "pseudo-labels"))]
    settings = load_settings("lhotse", ["mini_librispeech/untranscribed"], flags)
    corpus, root = write_corpus(folder / "corpus"), folder / "exp"
    wanted = ["student", "pseudo-labels", "transcribed"]
    results = run_experiment("lhotse", corpus, root, settings, systems=wanted, stop_stage=6)
    (targets,) = root.glob("targets/*")
    return root, targets, results, ctc[0]


def test_only_one_file_has_the_held_back_words(run):
    root = run[0]
    assert read_transcripts(root / "corpus/held-back.txt", "text") == {"train-1": [SECRET]}
    files = [*root.glob("corpus/train*"), root / "corpus/sentences.txt", root / "lm/lm.arpa"]
    files += [root / "corpus/untranscribed.jsonl.gz", *root.glob("*lang/*.txt")]
    assert not [path for path in files if SECRET in read_text(path)]
    assert "held_back" not in read_json(root / "models/student/stamp.json")["given"]
    assert "held_back" in read_json(root / "models/transcribed/stamp.json")["given"]


def test_the_teacher_hears_each_untranscribed_utterance_once(run):
    root, folder, results, teacher = run
    targets = pretrained.load_token_targets(folder)
    assert targets.keys() == {"train-1", "partly-0", "partly-1", "bare"}
    assert results["data"]["train"]["untranscribed_utterances"] == 4
    train = Split(root / "features/train.npz", root / "corpus/train.txt")
    assert len(train.load()) == 2 * 2 and len(untranscribed.with_targets(train, targets)) == 2 * 4

    table = ["<blk>", "<SPN>", "X", "Y", "Z", "▁"]
    cut = CutSet.from_file(root / "corpus/untranscribed.jsonl.gz").to_eager()["bare"]
    expected = TokenKLLoss().targets([PretrainedTeacher(teacher, table)([cut])], [None])[0]
    assert np.exp(targets["bare"].log_p) == pytest.approx(expected.exp().numpy(), abs=2e-3)


def test_an_interrupted_teacher_goes_on_and_other_letters_are_listed(run, tmp_path, monkeypatch):
    root, heard, hear = run[0], [], PretrainedTeacher.forward
    monkeypatch.setattr(pretrained, "_IN_A_SHARD", 3)
    monkeypatch.setattr(
        PretrainedTeacher, "forward", lambda self, cuts: heard.extend(cuts) or hear(self, cuts)
    )
    given = run[3], root / "corpus/untranscribed.jsonl.gz"
    for _ in range(2):
        (tmp_path / "shard-000001.json").unlink(missing_ok=True)
        pretrained.store_token_targets(tmp_path, *given, root / "lang/tokens.txt", Hardware())
    assert len(heard) == 4 + 1 and len(pretrained.load_token_targets(tmp_path)) == 4

    tokens = shutil.copytree(root / "lang", tmp_path / "lang") / "tokens.txt"
    tokens.write_text(read_text(tokens).replace("Z", "É"), encoding="utf-8")
    with pytest.raises(InputError, match=r"teacher has 1: Z.*student has 1: É.*lang\.alphabet"):
        pretrained.store_token_targets(tmp_path, *given, tokens, Hardware())


def test_targets_of_version_1_are_read():
    (targets,) = pretrained.load_token_targets(DATA / "recipe-targets-v1").values()
    assert targets.tokens == [2, 1] and targets.log_p.shape == (3, 3)
    assert np.exp(targets.log_p[0]) == pytest.approx([0.25, 0.25, 0.5], abs=1e-3)


@pytest.mark.parametrize("teacher_weight", [0, 1])
def test_transcripts_teach_by_ctc_and_the_rest_by_the_teacher(run, teacher_weight):
    compiler = MmiTrainingGraphCompiler(run[0] / "lang")
    targets = pretrained.load_token_targets(run[1])["partly-0"]
    frames = np.zeros((150, 1), np.float32)
    batch = Batch.of([Utterance("a", frames, targets=targets), Utterance("b", frames, "ZZY X")])
    logits = randn(2, 50, compiler.num_outputs)
    settings = SystemSettings("pretrained-kl", teacher_weight=teacher_weight, temperature=2)
    criterion = make_criterion(compiler, settings, [], Hardware(), [], [])

    first, second = Scores(logits[:1], [50]), Scores(logits[1:], [40])
    taught = torch_ctc(first, [targets.tokens])
    if teacher_weight:
        stored = torch.tensor(targets.log_p).float()[None]
        taught = TokenKLLoss(temperature=2)(first, [targets.tokens], [stored])
    expected = taught + torch_ctc(second, [[compiler.tokens.index(c) for c in "▁ZZY▁X"]])
    assert criterion(Scores(logits, [50, 40]), batch).item() == pytest.approx(expected.item(), 1e-4)
    assert criterion.loss.metrics["frames"] == 90


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("corpus.transcribed_hours=0", "set corpus.untranscribed=true"),
        ("systems.student.pretrained=''", "must name a Hugging Face model"),
        ("lang={lexicon: graphemes, alphabet: ''}", "to spell new words"),
        ("lang.lexicon=graphemes", "alphabet is read only"),
        ("systems.student.held_back=true", "only by ctc, transducer"),
    ],
)
def test_misfits_are_named(flag, message):
    with pytest.raises(InputError, match=message):
        load_settings("mini_librispeech", ["untranscribed"], [flag])


def windows(folder):
    cut = session(folder, "long")
    cut.supervisions = [replace(cut.supervisions[0], start=0.0, duration=3.0, text=None)]
    return list(CutSet.from_cuts([cut]).cut_into_windows(1.0))


def concatenated(folder):
    first, second = (replace(session(folder, name), supervisions=[]) for name in "ab")
    return [first.truncate(duration=1.0).append(second.truncate(duration=2.0))]


@pytest.mark.parametrize("make_cuts", [windows, concatenated])
def test_no_untranscribed_speech_is_lost(tmp_path, make_cuts):
    (folder := tmp_path / "corpus").mkdir()
    for split in ("train", "dev", "test"):
        cuts = [session(folder, split), *(make_cuts(folder) if split == "train" else [])]
        CutSet.from_cuts(cuts).to_file(folder / f"cuts_{split}.jsonl.gz")
    corpus = prepare_lhotse(folder, CorpusSettings(untranscribed=True), tmp_path / "scratch")
    kept = [cut.duration for cut in corpus.cuts["train"] if not cut.supervisions[0].text]
    assert sum(kept) == pytest.approx(3.0)


def test_copies_at_other_speeds_do_not_count_as_transcribed_hours(tmp_path):
    cuts = CutSet.from_cuts([session(tmp_path, "a")]).trim_to_supervisions().to_eager()
    cuts = [*cuts.perturb_speed(0.9), *cuts, *cuts.perturb_speed(1.1)]
    untranscribed.set_apart(tmp_path, cuts, CorpusSettings(transcribed_hours=1.6 / 3600))
    assert sum(bool(cut.supervisions[0].text) for cut in cuts) == 2 * 3
