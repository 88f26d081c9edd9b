"""Plain CTC and its students in the recipe."""

import pytest
import torch

from icefall_ts import FrameKLLoss, MmiTrainingGraphCompiler, Scores, TokenKLLoss
from icefall_ts.cli.main import main
from icefall_ts.errors import InputError
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.criteria import CRITERIA, make_criterion
from icefall_ts.recipe.criteria.token_losses import FrameKLWithCtc
from icefall_ts.recipe.data.batches import Batch, TokenTargets, Utterance
from icefall_ts.recipe.models import transducer
from icefall_ts.recipe.models.checkpoints import save_checkpoint
from icefall_ts.recipe.models.hardware import Hardware
from icefall_ts.recipe.models.networks import make_network
from icefall_ts.recipe.models.system import TrainedSystem, load_compiler
from icefall_ts.recipe.settings.experiment import SystemSettings
from icefall_ts.recipe.settings.training import ModelSettings, TrainingSettings
from tests.oracle import randn
from tests.recipe.tiny import EGS

TOKENS = [[1, 2, 2], [3]]


def torch_ctc(scores, tokens):
    return torch.nn.functional.ctc_loss(
        scores.log_probs.log_softmax(2).transpose(0, 1),
        torch.tensor([token for each in tokens for token in each]),
        scores.lengths,
        torch.tensor([len(each) for each in tokens]),
        reduction="sum",
    )


def test_the_criterion_is_torchs_ctc_on_the_lexicons_tokens(toy_lang):
    compiler, texts = MmiTrainingGraphCompiler(toy_lang), ["X Y", "Z"]
    criterion = make_criterion(compiler, SystemSettings("ctc"), [], Hardware(), [], [])
    batch = Batch.of([Utterance("", torch.zeros(27, 1).numpy(), text) for text in texts])
    scores = Scores(randn(2, 9, compiler.num_outputs), [9, 7])
    expected = torch_ctc(scores, compiler.texts_to_ids(texts))
    assert criterion(scores, batch).item() == pytest.approx(expected.item(), rel=1e-5)


def test_each_name_gives_its_own_loss_and_no_other_s(toy_lang, tmp_path):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    size, tokens = compiler.num_outputs, compiler.texts_to_ids(["X Y"])
    network = make_network(2, size, ModelSettings(width=4)).eval()
    torch.nn.init.normal_(network.output.weight)
    save_checkpoint(tmp_path / "model.pt", network)
    stored = randn(1, len(tokens[0]) + 1, size, seed=1).detach().log_softmax(2)
    targets = TokenTargets(tokens[0], stored[0].numpy())
    batch = Batch.of([Utterance("", randn(36, 2).detach().numpy(), "X Y", targets=targets)])
    heard = Hardware().score(network, batch.features, batch.lengths).detach()
    x = Scores(randn(1, 12, size), [12])
    table = Scores(randn(1, 12, size, size).log_softmax(3).flatten(2), [12])
    along = transducer.next_token(table, tokens)[0, range(len(tokens[0]) + 1), [*tokens[0], 0]]
    expected = {
        "ctc": torch_ctc(x, tokens),
        "transducer": -along.sum(),
        "ctc-frame-kl": FrameKLLoss()(x, teachers=[heard]),
        "token-kl": TokenKLLoss()(x, tokens, [heard]),
        "pretrained-kl": TokenKLLoss()(x, tokens, [stored]),
    }
    assert expected.keys() == {name for name in CRITERIA if CRITERIA[name].gives_posteriors}
    for name in expected:
        teachers = (
            [TrainedSystem(tmp_path / "model.pt", None)]
            if "teachers" in CRITERIA[name].reads
            else []
        )
        criterion = make_criterion(compiler, SystemSettings(name), teachers, Hardware(), [], [])
        loss = pytest.approx(criterion(table if name == "transducer" else x, batch).item(), 1e-5)
        assert [other for other in expected if expected[other].item() == loss] == [name]


@pytest.mark.parametrize("name", ["sequence-kl", "token-kl", "ctc-frame-kl"])
def test_a_balanced_student_s_kl_is_multiplied_by_the_temperature_squared(toy_lang, tmp_path, name):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    save_checkpoint(tmp_path / "model.pt", make_network(2, 5, ModelSettings(width=4)))
    batch = Batch.of([Utterance("", torch.zeros(27, 2).numpy(), "X Y")])
    scores, plain = Scores(randn(1, 9, 5), [9]), TrainingSettings(xent_weight=0, l2_weight=0)

    def loss(balanced):
        system = SystemSettings(
            name, topology="ctc", temperature=3, balanced=balanced, training=plain
        )
        teachers = [TrainedSystem(tmp_path / "model.pt", None)]
        return make_criterion(compiler, system, teachers, Hardware(), [], [])(scores, batch).item()

    assert loss(True) == pytest.approx(9 * loss(False), 1e-5) and loss(False) > 0


def test_the_recipe_s_compilers_do_not_repeat_its_report_of_unknown_words(toy_lang, caplog):
    load_compiler(toy_lang).word_ids("X UNHEARD " * 200)
    assert not caplog.records
    MmiTrainingGraphCompiler(toy_lang).word_ids("X UNHEARD " * 200)
    assert "lacks 200 of the first 400 words" in caplog.text


@pytest.mark.parametrize("combine", ["sum", "product"])
def test_frame_kl_mixes_the_teachers_and_adds_ctc(combine):
    logits = randn(3, 2, 9, 4).detach()
    student, *teachers = (Scores(each, [9, 7]) for each in logits)
    options = {"weights": (1, 3), "temperature": 2, "teacher_weight": 0.75, "combine": combine}
    loss = FrameKLWithCtc(SystemSettings("ctc-frame-kl", teachers=("a", "b"), **options))
    first, second = (logits[1:] / 2).softmax(3)
    target = 0.25 * first + 0.75 * second if combine == "sum" else first**0.25 * second**0.75
    target = target / target.sum(2, keepdim=True)
    frame = -(target * (logits[0] / 2).log_softmax(2))[student.mask].sum()
    expected = 0.75 * frame + 0.25 * torch_ctc(student, TOKENS)
    assert loss(student, TOKENS, teachers=teachers).item() == pytest.approx(expected.item(), 1e-5)


def test_a_retimed_teacher_that_is_only_late_teaches_as_the_first_does():
    def spikes(path):
        return Scores(8.0 * torch.nn.functional.one_hot(torch.tensor([path]), 4), [len(path)])

    early, late = spikes([0, 1, 0, 0, 2, 0, 0, 0, 0]), spikes([0, 0, 0, 1, 0, 0, 2, 0, 0])

    def loss(teachers, retime):
        settings = SystemSettings("ctc-frame-kl", teachers=("a", "b"), retime=retime)
        return FrameKLWithCtc(settings)(early, [[1, 2]], teachers=teachers).item()

    assert loss([early, late], "first") == pytest.approx(loss([early, early], "none"))
    assert loss([early, late], "none") > 10


def test_the_table_of_ctc_students_is_trained_and_decoded(an4_folder, tmp_path):
    conf, exp_dir = EGS / "mini_librispeech/ASR/conf", tmp_path / "exp"
    flags = ["corpus.dev_speakers=1", "model={network: tdnn, width: 16, dilations: [1]}"]
    flags += ["training={epochs: 1, precision: float32}", "systems.student.training.epochs=1"]
    flags += ["decoding={lm_scales: 1, word_penalties: 0}"]
    options = [
        f"--corpus-dir={an4_folder}",
        f"--exp-dir={exp_dir}",
        f"--config={conf / 'ctc.yaml'}",
    ]
    options += [
        "--jobs=1",
        "--systems=frame-retimed,student,joint-retimed",
        *(f"--set={flag}" for flag in flags),
    ]
    assert main(["run", "an4", *options]) == 0
    systems = read_json(exp_dir / "results.json")["systems"]
    assert systems["frame-retimed"]["description"].startswith("CTC frame KL (sum), retimed")
    assert systems["student"]["description"].startswith("token KL (product)")
    assert systems["joint-retimed"]["description"] == "joint search of 4, retimed"
    assert not (exp_dir / "alignments").exists() and not (exp_dir / "models/monophone").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("systems.a={criterion: ctc, tree: greedy}", "must have `tree: monophone`"),
        ("systems.a={criterion: token-kl, teachers: baseline}", "baseline has the tree greedy"),
        ("systems.student.retime=first", "only by ctc-frame-kl"),
    ],
)
def test_misfits_are_named(flag, message):
    with pytest.raises(InputError, match=message):
        load_settings("an4", assignments=["topology=ctc", flag])
