"""A lang directory that lacks P, or some of the transcripts' words."""

import copy
import shlex
import shutil

import pytest

from icefall_ts import InputError, LFMMILoss, MmiTrainingGraphCompiler, Scores
from icefall_ts.cli.main import main
from icefall_ts.compile import prepare_bpe_lang, token_sequences, write_token_lm
from icefall_ts.compile.tokenizer import lang_tokenizer
from tests.oracle import assert_close, randn

TEXTS = ["IT'S A TEST", "THAT IS IT", "A SET THAT SITS", "TESTS AT SEA"]


def test_the_error_for_a_missing_p_holds_the_command_that_makes_it(toy_lang, tmp_path):
    lang = shutil.copytree(toy_lang, tmp_path / "my lang")
    (lang / "P.fst.txt").unlink()
    (tmp_path / "text").write_text("X Y\nZ\n")
    with pytest.raises(InputError) as caught:
        MmiTrainingGraphCompiler(lang)
    _, *command, _ = shlex.split(str(caught.value).split("`")[1])
    assert main([*command, str(tmp_path / "text")]) == 0
    MmiTrainingGraphCompiler(lang)


@pytest.mark.parametrize(("known", "warnings"), [(98, 1), (101, 0)])
def test_one_percent_of_unknown_words_is_warned_of_once(toy_lang, caplog, known, warnings):
    compiler = MmiTrainingGraphCompiler(toy_lang)
    for _ in range(50):
        compiler.word_ids("X " * known + "WHAT")
    assert ["'WHAT'" in message for message in caplog.messages] == [True] * warnings


def test_a_spelled_word_counts_as_if_the_lexicon_had_it(toy_lang, tmp_path, caplog):
    full, lacking = tmp_path / "full", tmp_path / "lacking"
    prepare_bpe_lang(full, TEXTS * 5, 14)
    write_token_lm(full, token_sequences(full, TEXTS))
    prepare_bpe_lang(lacking, TEXTS[1:3], model=full / "bpe.model")
    shutil.copy(full / "P.fst.txt", lacking)
    spelling = copy.deepcopy(MmiTrainingGraphCompiler(lacking, "lexicon.txt", spell_unknown=True))
    scores = Scores(randn(4, 30, 14), [30] * 4)
    expected = LFMMILoss(MmiTrainingGraphCompiler(full), reduction="none")(scores, TEXTS)
    assert_close(LFMMILoss(spelling, reduction="none")(scores, TEXTS), expected, 1e-6)
    assert spelling.texts_to_ids(TEXTS * 30) == list(map(lang_tokenizer(full), TEXTS * 30))
    assert "lacks" not in caplog.text
    MmiTrainingGraphCompiler(lacking).numerators(TEXTS * 30)
    assert "spell_unknown=True" in caplog.text
    with pytest.raises(InputError, match=r"bpe\.model: no such file"):
        MmiTrainingGraphCompiler(toy_lang, spell_unknown=True)
