"""`icefall-ts assess`, and the joint search of tokens behind it."""

import numpy as np
import pytest
import torch

from icefall_ts import Scores, TokenKLLoss, TokenTeachers
from icefall_ts.combine import search_tokens
from icefall_ts.plugin.advice import format_assessment
from icefall_ts.plugin.assessment import Assessment, System
from tests.losses import token_oracle as oracle
from tests.oracle import randn
from tests.teachers.test_heads import LENGTHS, Model


@pytest.mark.parametrize("combine", ["product", "sum"])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_takes_the_likeliest_token_by_all_paths(combine, seed):
    model, frames = Model(), randn(3, 5, 4, scale=2, seed=seed).detach()
    ctc = Scores(randn(3, 5, 3, scale=3, seed=seed + 9).detach(), LENGTHS)
    (transducer,) = TokenTeachers([model], "transducer")(frames, LENGTHS)
    limits = [4, 1, 3]
    found = search_tokens([ctc, transducer], limits, combine=combine)
    for b, length in enumerate(LENGTHS):
        y = []
        while len(y) < limits[b]:
            one = oracle.ctc_by_enumeration(ctc.log_probs[b, :length], y, 0)[-1]
            other = oracle.transducer_by_enumeration(model.logits(frames[b, :length], y), y)[-1]
            both = one + other if combine == "product" else torch.logaddexp(one, other)
            if both.argmax() == 0:
                break
            y.append(int(both.argmax()))
        assert found[b] == y


@pytest.mark.parametrize("seed", range(3))
def test_guessing_ahead_in_a_long_draft_changes_no_result(seed):
    shared = randn(2, 80, 6, scale=2, seed=seed).detach()
    noise = [randn(2, 80, 6, seed=seed + n).detach() for n in (10, 20)]
    models, loss = [Scores(shared + own, [80, 55]) for own in noise], TokenKLLoss(combine="product")
    found = search_tokens(models, [80, 55])
    assert found != loss.token_sequences(models)
    likeliest = loss.targets(models, found).argmax(dim=2).tolist()
    assert [row[: len(y) + 1] for row, y in zip(likeliest, found)] == [[*y, 0] for y in found]


def test_a_search_that_does_not_settle_is_stopped_with_a_warning(caplog):
    models = [Scores(randn(1, 80, 6, seed=seed).detach(), [80]) for seed in (1, 2)]
    assert search_tokens(models, [80], max_passes=1000) == search_tokens(models, [80])
    assert not caplog.text
    assert search_tokens(models, [80], max_passes=2) != search_tokens(models, [80])
    assert "1 of 1 utterances was stopped after 2 passes" in caplog.text


def assessed(errors_alone, errors_together, **options):
    def system(name, errors):
        words = {str(n): ["no" if n < errors else "yes"] for n in range(100)}
        return System(name, ["--use", name], words)

    teachers = [system(f"t{n}", errors) for n, errors in enumerate(errors_alone)]
    together = [system(f"c{n}", errors) for n, errors in enumerate(errors_together)]
    return format_assessment(Assessment(system("", 0).words, teachers, together, **options))


def test_the_advice_follows_the_errors():
    text = assessed([50, 40], [45, 20], overlap=0.3, by_frames=True)
    assert "| t1 | 40.00 |" in text and "50.0% fewer errors" in text and "chance" not in text
    assert "overlaps by 0.30. Retiming helps." in text and text.endswith("--use c1")
    assert "may be chance" in assessed([50, 40], [39, 39], overlap=None, by_frames=False)
    text = assessed([50, 40], [40, 45], overlap=None, by_frames=False, by_characters=True)
    assert "CER" in text and "no better than the best" in text and text.endswith("--use t1")


@pytest.mark.parametrize(
    ("overlap", "by_frames", "is_advised"),
    [(0.7, False, True), (None, False, False), (0.7, True, False)],
    ids=["ctc", "transducers", "lf-mmi"],
)
def test_frame_kl_is_advised_for_ctc_teachers_alone(overlap, by_frames, is_advised):
    text = assessed([50, 40], [45, 20], overlap=overlap, by_frames=by_frames)
    assert ("--frame-kl-share" in text) == is_advised


def test_lf_mmi_teachers_with_different_trees(toy, trained, capsys):
    assert toy.command("assess", *trained.teachers, "--cuts", toy.cuts, "--lm", toy.lm) == 0
    text = capsys.readouterr().out
    for name in (*trained.teachers, "All", "All, retimed"):
        assert f"| {name} | 0.00 |" in text
    assert 0.5 < np.float64(text.split("overlaps by ")[1][:4]) <= 1


def test_what_cannot_be_assessed_is_named(toy, trained, capsys):
    assert toy.command("assess", *trained.teachers, "--cuts", toy.cuts) == 1
    assert "need a word n-gram by --lm" in capsys.readouterr().err
    assert toy.command("assess", trained.first, trained.ctc, "--cuts", toy.cuts, "--lm", toy.lm)
    assert "the ctc topology" in capsys.readouterr().err
