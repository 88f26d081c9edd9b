"""`icefall-ts overlap`, and `icefall-ts decode --retime`."""

import pytest

from icefall_ts.cli.main import main
from icefall_ts.compile import DecodingGraph
from icefall_ts.compile.prepare import prepare_phone_lang
from icefall_ts.compile.token_lm import write_token_lm
from icefall_ts.formats.frame_scores import write_frame_scores
from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.teachers import timing_overlap
from tests.teachers.test_retiming import spikes

LM = "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-1 </s>\n-1 AB\n-1 C\n\\end\\\n"
EARLY, LATE = spikes([2, 3, 4], [1, 5, 9], 14), spikes([2, 3, 4], [3, 7, 11], 14)


@pytest.fixture
def files(tmp_path):
    """Two systems that say AB C, of which the second is two frames late."""
    lexicon = [Pronunciation("AB", ("a", "b")), Pronunciation("C", ("c",))]
    prepare_phone_lang(tmp_path, lexicon, silence_probability=0)
    write_token_lm(tmp_path, [[2, 3, 4], [4, 2, 3]], 2, 1)
    for name, scores in {"early": EARLY, "late": LATE}.items():
        write_frame_scores(tmp_path / f"{name}.npz", {"u": scores.log_probs[0]})
    return [str(tmp_path / "early.npz"), str(tmp_path / "late.npz")]


@pytest.mark.parametrize("through_a_graph", [False, True])
def test_a_delay_is_measured(files, tmp_path, capsys, through_a_graph):
    options = [f"--lang-dir={tmp_path}"] if through_a_graph else []
    assert main(["overlap", *files, *options]) == 0
    _, _, overlap, delay, best = map(float, capsys.readouterr().out.splitlines()[-1].split())
    assert overlap < 0.05 and delay == 2 and best > 0.95


def test_ctc_teachers_overlap_without_a_graph():
    table = timing_overlap([EARLY, EARLY, LATE], warn_below=0)
    assert table[0, 1] == pytest.approx(1) and table[0, 2] < 0.05


def test_retiming_mends_a_joint_search(files, tmp_path, capsys):
    (tmp_path / "lm").write_text(LM)
    DecodingGraph.compile(tmp_path, tmp_path / "lm").save(tmp_path / "graph.npz")

    def words(*options):
        assert main(["decode", str(tmp_path / "graph.npz"), *files, *options]) == 0
        return capsys.readouterr().out.split()[1:]

    assert words("--retime") == words("--retime", f"--lang-dir={tmp_path}") == ["AB", "C"]
    assert words() != ["AB", "C"]
    assert main(["decode", str(tmp_path / "graph.npz"), *files, "--tree=monophone"]) != 0
