"""Stored token targets teach as live teachers do, whatever happens to time."""

import copy
import json

import pytest
import torch

from icefall_ts import (
    InputError,
    PretrainedTeacher,
    Scores,
    TeacherEnsemble,
    TokenKLLoss,
    TokenTeachers,
)
from icefall_ts.cli.main import main
from icefall_ts.teachers import collate_token_targets, generate_targets, read_targets
from tests.teachers.helpers import ToneReader, batch_of, features_of, tone_cuts, write_cuts
from tests.teachers.test_heads import Model
from tests.teachers.test_pretrained import ctc, hf  # noqa: F401
from tests.teachers.test_stored_batches import DATA, through_shar

lhotse = pytest.importorskip("lhotse", reason="stored targets need lhotse")
pytestmark = pytest.mark.filterwarnings(
    "ignore:Found cut with", "ignore:__array_wrap__", "ignore:.*torch.jit"
)
LOSS = TokenKLLoss(combine="product", temperature=2.0, reduction="none")


def tokenize(text):
    return ["XYZ".index(word) + 1 for word in text.split()]


def teachers():
    return TeacherEnsemble([ToneReader(), ToneReader(stride=2, sureness=3.0)])


@pytest.fixture(scope="module")
def cuts(tmp_path_factory):
    """The second has no transcript."""
    cuts = tone_cuts(tmp_path_factory.mktemp("cuts"), [1.2, 0.8, 0.6])
    cuts[1].supervisions[0].text, cuts[2].supervisions[0].text = "", "Z X Z"
    return cuts


def store(cuts, folder, **options):
    generate_targets(
        cuts, teachers(), LOSS, folder, **{"keep_mass": 1, "tokenize": tokenize} | options
    )
    return list(read_targets(folder))


@pytest.fixture(scope="module")
def stored(cuts, tmp_path_factory):
    return store(cuts, tmp_path_factory.mktemp("targets"))


def test_they_teach_as_live_teachers_do(stored):
    batch, _ = batch_of(stored)
    x, lengths = batch["inputs"], batch["supervisions"]["num_frames"]
    own = [tokenize(text) or None for text in batch["supervisions"]["text"]]
    log_probs = torch.randn(3, 40, 5, generator=torch.manual_seed(0), requires_grad=True)
    student = Scores(log_probs, [40, 35, 30])
    live = LOSS(student, own, teachers=teachers()(x, lengths))
    tokens, targets = collate_token_targets(batch["supervisions"]["cut"], LOSS, tokens=own)
    kept = LOSS(student, tokens, targets=targets)
    assert tokens[0] == [1, 2] and len(tokens[1]) > 1 and live.min() > 0
    assert torch.allclose(kept, live, rtol=2e-3)
    gradients = [torch.autograd.grad(each.sum(), log_probs)[0] for each in (kept, live)]
    assert torch.allclose(*gradients, atol=2e-3)


def test_they_survive_speed_noise_padding_joining_and_shar(cuts, stored, tmp_path):
    tokens, targets = collate_token_targets(stored, LOSS)
    a, b, c = stored
    faster = [cut.drop_features().perturb_speed(1.1) for cut in stored]
    (made_joined,) = store([cuts[0].append(cuts[1]).append(cuts[2])], tmp_path / "joined")
    for changed in (
        faster,
        [a.pad(2.0, direction="left"), b.mix(cuts[0].drop_supervisions(), snr=10), c],
        [a.append(b)] * 2 + [c],
        [made_joined] * 3,
        through_shar(faster, tmp_path / "shar", recording="wav", token_targets="numpy"),
        [cut.move_to_memory() for cut in stored],
    ):
        found = collate_token_targets(changed, LOSS)
        assert found[0] == tokens and torch.allclose(found[1].exp(), targets.exp(), atol=1e-3)
    batch, segments = batch_of([c.append(b), a])
    assert collate_token_targets(batch["supervisions"]["cut"], LOSS, segments)[0] == tokens


def test_a_cut_with_no_supervision(cuts, stored, tmp_path):
    (cut,) = store([cuts[1].drop_supervisions()], tmp_path, tokenize=None)
    expected = collate_token_targets(stored[1:2], LOSS)[0]
    assert collate_token_targets([cut.drop_features().perturb_speed(0.9)], LOSS)[0] == expected
    with pytest.raises(InputError, match="truncated"):
        collate_token_targets([cut.truncate(duration=0.7)], LOSS)


def test_refusals(cuts, stored, tmp_path):
    edited = copy.deepcopy(stored[0])
    edited.supervisions[0].text = "X"
    store(cuts, tmp_path)
    for call, cause in [
        (lambda: collate_token_targets(stored, TokenKLLoss()), "another temperature"),
        (lambda: collate_token_targets(stored[:1], LOSS, tokens=[[2, 1]]), "other tokens"),
        (lambda: collate_token_targets([edited], LOSS), "texts have changed"),
        (lambda: collate_token_targets([stored[0].truncate(duration=0.5)], LOSS), "truncated"),
        (lambda: collate_token_targets([stored[0].append(stored[1])], LOSS), "2 supervisions"),
        (lambda: collate_token_targets(cuts, LOSS), "--criterion token-kl"),
        (lambda: store(cuts, tmp_path / "new", tokenize=None), "tokenize="),
        (lambda: store(cuts, tmp_path, tokenize=lambda _: [1]), "another set of transcripts"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_the_command(cuts, toy_lang, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    through_shar([cut.drop_features() for cut in cuts], tmp_path / "shar", recording="flac")
    torch.jit.script(ToneReader()).save("1.pt")
    command = ["targets", "shar", "out", "--teachers", "1.pt", "--lang-dir", str(toy_lang)]
    options = "--criterion token-kl --combine product --temperature 2 --fbank 23 --json"
    command += options.split()
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["cuts"] == 3
    tokens, targets = collate_token_targets(read_targets("out"), LOSS)
    assert len(tokens[0]) >= 2 and targets.size(2) == 5
    assert main([*command, "--retime"]) == 1
    assert "--retime is for --criterion sequence-kl" in capsys.readouterr().err

    command = [*command[:2], "sequence", *command[3:5], "1.pt", *command[5:7]]
    assert main([*command, "--fbank", "23", "--retime", "--temperature", "2"]) == 0
    student = next(iter(read_targets("sequence"))).teacher_targets_info["student"]
    assert student["acoustic_scale"] == student["graph_scale"] == 0.5


def test_a_transducer_teacher(tmp_path):
    cuts = list(lhotse.CutSet.from_file(write_cuts(tmp_path, 2)))
    cuts[1].supervisions[0].text = None
    heads = TokenTeachers([Model(), Model()], ["transducer", "ctc"])
    generate_targets(cuts, heads, LOSS, tmp_path / "out", keep_mass=1, tokenize=tokenize)
    tokens, targets = collate_token_targets(read_targets(tmp_path / "out"), LOSS)
    live = heads(*features_of(cuts))
    assert tokens == LOSS.token_sequences(live, [[1, 2], None])
    assert torch.allclose(targets.exp(), LOSS.targets(live, tokens).exp(), atol=1e-3)
    with pytest.raises(InputError, match="another ensemble"):
        other = TokenTeachers([Model(), Model()], "ctc")
        generate_targets(cuts, other, LOSS, tmp_path / "out", keep_mass=1, tokenize=tokenize)


def test_a_pretrained_teacher_hears_untranscribed_audio(ctc, cuts, tmp_path):  # noqa: F811
    (tmp_path / "tokens.txt").write_text("<blk> 0\n| 1\nX 2\nY 3\nZ 4\n")
    bare = [cut.drop_features().drop_supervisions() for cut in cuts]
    lhotse.CutSet.from_cuts(bare).to_file(tmp_path / "cuts.jsonl")
    command = ["targets", tmp_path / "cuts.jsonl", tmp_path / "out", "--lang-dir", tmp_path]
    command += ["--criterion", "token-kl", "--pretrained", ctc[0], "--keep-mass", 1]
    assert main(list(map(str, command))) == 0
    tokens, targets = collate_token_targets(read_targets(tmp_path / "out"), TokenKLLoss())
    live = [PretrainedTeacher(ctc[0], tmp_path / "tokens.txt")(bare)]
    assert tokens == TokenKLLoss().token_sequences(live)
    assert torch.allclose(targets.exp(), TokenKLLoss().targets(live, tokens).exp(), atol=1e-3)


def test_version_1_stays_readable():
    (cut,) = lhotse.CutSet.from_file(DATA / "token-targets-v1/cuts.jsonl")
    cut.token_targets.storage_path = str(DATA / "token-targets-v1")
    tokens, targets = collate_token_targets([cut], LOSS)
    assert tokens == [[2]]
    assert torch.allclose(targets.exp(), torch.tensor([[[0, 0.25, 0.75], [1, 0, 0]]]))
