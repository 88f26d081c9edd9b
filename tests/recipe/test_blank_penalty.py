"""The blank penalty: in a search, in dev's choice, and in the settings."""

import numpy as np
import pytest

from icefall_ts import InputError
from icefall_ts.cli.main import main
from icefall_ts.compile import DecodingGraph
from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.transducer import transducer_graph
from icefall_ts.compile.word_graph import WordGraph
from icefall_ts.decode import nbest_lattice
from icefall_ts.decode.blank import penalise_blank
from icefall_ts.formats.documents import read_json
from icefall_ts.formats.frame_scores import write_frame_scores
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.recipe import load_settings
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning
from icefall_ts.recipe.settings.experiment import DecodingSettings

LM = "\\data\\\nngram 1=3\n\\1-grams:\n-99 <s>\n0 </s>\n0 A\n\\end\\\n"


@pytest.fixture
def words(tmp_path):
    prepare_phone_lang(tmp_path, [Pronunciation("A", ("a",))], silence_probability=0)
    (tmp_path / "lm").write_text(LM)
    return WordGraph.compile(tmp_path, tmp_path / "lm")


def test_the_command_s_penalty_uncovers_a_word_and_needs_a_blank(words, tmp_path, capsys):
    graph, scores = str(tmp_path / "graph.npz"), str(tmp_path / "scores.npz")
    ctc = DecodingGraph.build(words, "ctc", [None])
    ctc.save(graph)
    frames = np.full((3, ctc.num_outputs[0]), -20, np.float32)
    frames[:, 0], frames[1, words.vocabulary.tokens.index("a")] = 0, -2
    write_frame_scores(scores, {"u": frames})
    for systems in ([scores], [scores, scores]):
        for penalty, expected in (("1.9", ["u"]), ("2.1", ["u", "A"])):
            assert main(["decode", graph, *systems, "--blank-penalty", penalty]) == 0
            assert capsys.readouterr().out.split() == expected
    with pytest.raises(InputError, match="chain topology has no blank"):
        penalise_blank(DecodingGraph.build(words, "chain", [None]), [{"u": frames}], 1)


def test_every_context_s_blank_of_a_transducer_pays_in_a_copy(words):
    size = len(words.vocabulary.tokens)
    given = np.zeros((2, size * size), np.float32)
    (penalised,) = penalise_blank(transducer_graph(words), [{"u": given}], 3)
    table = penalised["u"].reshape(2, size, size)
    assert (table[..., 0] == -3).all() and not table[..., 1:].any() and not given.any()


def test_each_candidate_is_searched_once_and_judged_at_its_best_scales(tmp_path):
    (tmp_path / "ref.txt").write_text("u" + " a" * 9)
    searched = []

    def search(blank_penalty):
        """Only a word penalty below zero finds the longer sentence, which is right at 6."""
        searched.append(blank_penalty)
        longer = ["a"] * round(9 - abs(blank_penalty - 6))
        return {"u": nbest_lattice([["a"], longer], [0, -0.1])}

    settings = DecodingSettings(lm_scales=(1,), word_penalties=(-1, 0), blank_penalties=(0, 2))
    dev, test = Tuning(settings, tmp_path / "ref.txt"), Tuning(settings, None, tmp_path / SCALES)
    chosen, lattices = dev.choose_search(tmp_path, dev.blank_grid, search)
    assert chosen == {"blank_penalty": 6} and searched == [0, 2, 4, 6, 8]
    assert read_json(tmp_path / SCALES)["errors"] == [6, 4, 2, 0, 2]
    assert len(lattices["u"].best_path(1, 1, -1).words) == 9
    test.choose_search(tmp_path, test.blank_grid, search)
    assert searched[5:] == [6]


@pytest.mark.parametrize("key", ["decoding", "systems.baseline.decoding"])
def test_a_topology_without_a_blank_refuses_it(key):
    with pytest.raises(InputError, match=f"{key}.blank_penalties needs a"):
        load_settings("an4", assignments=["topology=chain", f"{key}.blank_penalties=[0, 2]"])
