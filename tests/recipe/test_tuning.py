"""Dev's choice of scales, on error counts that are given as formulas."""

import math

import pytest

from icefall_ts.decode import nbest_lattice, write_lattices
from icefall_ts.formats.documents import read_json
from icefall_ts.recipe.decoding.tuning import SCALES, Tuning, decode_by_mbr
from icefall_ts.recipe.settings.experiment import DecodingSettings

WORDS = 60


@pytest.fixture
def choose(tmp_path):
    (tmp_path / "ref.txt").write_text("u" + " a" * WORDS)

    def run(grid, errors, earlier=None):
        tried = []

        def recognise(**point):
            tried.append(tuple(point.values()))
            return {"u": ["a"] * (WORDS - min(round(errors(**point)), WORDS))}

        chosen = Tuning(None, tmp_path / "ref.txt").choose(tmp_path, grid, recognise, earlier)
        assert len(tried) == len(set(tried))
        assert Tuning(None, scales=tmp_path / SCALES).choose(None, grid, None) == chosen
        return chosen, read_json(tmp_path / SCALES)

    return run


def test_the_grid_widens_until_the_minimum_is_inside(choose):
    def errors(lm_scale, word_penalty):
        return 4 * abs(math.log2(lm_scale / 0.125)) + 3 * abs(word_penalty - 5)

    chosen, record = choose({"lm_scale": [1, 0.5], "word_penalty": [-1, 0, 1]}, errors)
    assert chosen == {"lm_scale": 0.125, "word_penalty": 5}
    assert record["candidates"] == {
        "lm_scale": [0.0625, 0.125, 0.25, 0.5, 1],
        "word_penalty": [-1, 0, 1, 2, 3, 4, 5, 6],
    }
    assert record["errors"][1] == [18, 15, 12, 9, 6, 3, 0, 3]


def test_a_share_stops_at_its_bounds_and_one_candidate_is_fixed(choose, caplog):
    grid = {"alpha": [0.2, 0.5], "null_confidence": [0.3, 0.6, 0.9], "lm_scale": [2, 2]}
    chosen, _ = choose(
        grid, lambda alpha, null_confidence, lm_scale: 20 * (alpha - null_confidence) + 30
    )
    assert chosen == {"alpha": 0, "null_confidence": 1, "lm_scale": 2} and not caplog.text


@pytest.mark.parametrize("floor", [9, 4, 0])
def test_a_plateau_ends_it(choose, floor, caplog):
    chosen, record = choose(
        {"word_penalty": [0, 1]}, lambda word_penalty: max(6 - word_penalty, floor)
    )
    values = record["candidates"]["word_penalty"]
    assert values[0] < chosen["word_penalty"] < values[-1] <= 8 and not caplog.text
    assert max(6 - chosen["word_penalty"], floor) == floor


def test_an_endless_slope_ends_with_a_warning_and_a_positive_scale(choose, caplog):
    chosen, _ = choose({"lm_scale": [1, 2]}, lambda lm_scale: 30 + 2 * math.log2(lm_scale))
    assert (
        chosen["lm_scale"] == pytest.approx(2**-10, rel=0.05) and "still at the edge" in caplog.text
    )


def test_every_stage_stays_on_record_and_a_repeated_one_only_once(choose):
    first, _ = choose({"l2_weight": [10]}, lambda l2_weight: 3)
    second, _ = choose({"lm_scale": [1]}, lambda lm_scale: 2, first)
    for _ in range(2):
        chosen, record = choose({"posterior_scale": [0.5]}, lambda posterior_scale: 1, second)
    assert chosen == {"l2_weight": 10, "lm_scale": 1, "posterior_scale": 0.5}
    assert (record["errors"], record["then"]["errors"]) == ([3], [2])
    assert record["then"]["then"] == {"candidates": {"posterior_scale": [0.5]}, "errors": [1]}


def test_mbr_decoding_of_a_finished_search(tmp_path):
    """The best path is `a b`, but most paths have `c`, and most have `d`."""
    lattice = nbest_lattice(
        [s.split() for s in ("a b", "c d", "c e", "f d")], [0, -0.1, -0.2, -0.2]
    )
    timed = type(lattice)(**{**vars(lattice), "times": range(lattice.num_states)})
    write_lattices(tmp_path / "lattices.npz", {"u": timed})
    (tmp_path / "ref.txt").write_text("u c d")
    settings = DecodingSettings(lm_scales=(1,), word_penalties=(0,))
    dev, test = (
        Tuning(settings, tmp_path / "ref.txt"),
        Tuning(settings, None, tmp_path / "dev" / SCALES),
    )
    dev.finish(tmp_path, {"u": timed})
    assert (tmp_path / "hyp.txt").read_text().split() == ["u", "a", "b"]
    for split, tuning in {"dev": dev, "test": test}.items():
        decode_by_mbr(tmp_path / split, tmp_path / "lattices.npz", tmp_path / SCALES, tuning)
        assert (tmp_path / split / "hyp.txt").read_text().split() == ["u", "c", "d"]
