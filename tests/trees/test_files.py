import contextlib
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.archive import read_archive, write_archive
from icefall_ts.formats.kaldi_tree import read_kaldi_tree, write_kaldi_tree
from icefall_ts.trees import (
    Alignment,
    Tree,
    TreeStats,
    draw_tree,
    grow_tree,
    load_alignments,
    read_questions,
    save_alignments,
)
from tests.trees.helpers import all_leaves, make_stats, phone_table, utterances

DATA = Path(__file__).parents[1] / "data" / "trees"
KALDI_TEXT = """ContextDependency 3 1 ToPdf SE 1 [ 1 ]
{ CE 0 SE -1 [ 0 ]
{ SE 2 [ 0 1 ]
{ CE 1 CE 2 } TE 0 3 ( CE 3 CE 4 CE 5 ) } }
EndContextDependency
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("trees")
    (path / "phones.txt").write_text("<eps> 0\nsil 1\na 2\n#0 3\n")
    (path / "text").write_text(KALDI_TEXT)
    write_kaldi_tree(path / "binary", read_kaldi_tree(path / "text"))
    return path


def test_version_1_files_stay_readable():
    tree = Tree.load(DATA / "tree-v1.npz")
    assert [tree.leaf(c, 1) for c in [("sil", "a", "a"), ("a", "sil", "<eps>")]] == [4, 0]
    alignment = load_alignments(DATA / "alignments-v1.npz")["u1"]
    assert alignment.contexts(3).tolist() == [[0, 0, 0], [0, 1, 2], [1, 2, 0], [1, 2, 0]]
    assert alignment.frame_phones.tolist() == [0, 1, 2, 2]
    stats = TreeStats.load(DATA / "stats-v1.npz")
    assert stats.contexts.tolist() == [[0, 1], [1, 2]]
    assert stats.moments.tolist() == [[1, 1, 1], [2, 5, 13]]


def test_round_trips(tmp_path):
    tree = grow_tree(make_stats(), 40)
    tree.save(tmp_path / "tree")
    assert Tree.load(tmp_path / "tree").fingerprint == tree.fingerprint
    for binary in (True, False):
        tree.to_kaldi(tmp_path / "kaldi", tmp_path / "phones", binary)
        back = Tree.from_kaldi(tmp_path / "kaldi", tmp_path / "phones")
        assert (all_leaves(back) == all_leaves(tree)).all()
    for alignments in ({}, {"../a": Alignment([], [], []), "b": Alignment([3], [0], [1])}):
        save_alignments(tmp_path / "ali", alignments)
        back = load_alignments(tmp_path / "ali")
        assert {k: a.phones.tolist() for k, a in back.items()} == {
            k: a.phones.tolist() for k, a in alignments.items()
        }


def test_shards_and_soft_counts_add_up(tmp_path):
    whole, shards = make_stats(), [TreeStats(phone_table(6), 3, 2) for _ in range(3)]
    for index, (x, alignment) in enumerate(utterances()):
        if index % 2:
            shards[0].add(x, alignment, np.full(len(x), 0.25))
            soft = 0.75 * np.eye(len(x))
            shards[1].add_occupancy(x, soft, alignment.contexts(3), alignment.states)
        else:
            shards[1].add(x, alignment)
    for index, shard in enumerate(shards):
        shard.save(tmp_path / str(index))
    merged = TreeStats.merge(TreeStats.load(tmp_path / str(index)) for index in range(3))
    assert (merged.contexts == whole.contexts).all()
    assert merged.moments == pytest.approx(whole.moments)
    with pytest.raises(InputError, match="differ"):
        TreeStats.merge([whole, make_stats(2)])


@pytest.mark.parametrize(
    ("features", "alignment", "cause"),
    [
        (np.zeros((3, 2)), Alignment([1], [0], [0]), "subsample"),
        (np.full((1, 2), np.nan), Alignment([1], [0], [0]), "NaN"),
        (np.zeros((1, 2)), Alignment([1], [0], [2]), "another topology"),
        (np.zeros((1, 2)), Alignment([9], [0], [0]), "another lang"),
    ],
)
def test_statistics_refuse_mismatches(features, alignment, cause):
    with pytest.raises(InputError, match=cause):
        TreeStats(phone_table(2), 2, 2).add(features, alignment)


def test_lookups_outside_the_tree_are_refused():
    tree = Tree.monophone(phone_table(3), 2)
    assert tree.leaf(("p3",), 1) == 5
    for context, state in [(("p1",), 2), (("<eps>",), 0), (("x",), 0), (("p1", "p2"), 0)]:
        with pytest.raises(InputError):
            tree.leaf(context, state)


def test_another_phone_order_keeps_the_leaves():
    tree = grow_tree(make_stats(2), 30)
    other = tree.with_phones(["<blk>", "p5", "p2", "p1"])
    pairs = [(left, centre) for left in ("<eps>", "p1", "p5") for centre in ("p2", "p5")]
    assert [other.leaf(pair, 1) for pair in pairs] == [tree.leaf(pair, 1) for pair in pairs]


@pytest.mark.parametrize("name", ["text", "binary"])
def test_a_small_kaldi_tree(folder, name):
    tree = Tree.from_kaldi(folder / name, folder / "phones.txt")
    assert (tree.num_leaves, tree.num_states) == (6, 2)
    assert [tree.leaf(("a", "a", right), 0) for right in tree.phones] == [1, 1, 2]
    assert [tree.leaf((left, "a", "a"), 1) for left in tree.phones] == [3, 4, 5]


def test_a_deep_kaldi_tree(folder):
    depth = 3000
    body = "SE 0 [ 1 ] { CE 1 " * depth + "CE 0 " + "} " * depth
    (folder / "deep").write_text(f"ContextDependency 2 1 ToPdf {body} EndContextDependency")
    assert Tree.from_kaldi(folder / "deep", folder / "phones.txt").leaf(("a", "a"), 0) == 0


def test_kaldi_yesno(shared):
    root = shared / "formats/kaldi_yesno"
    tree = Tree.from_kaldi(root / "tree", root / "phones.txt")
    assert (tree.num_leaves, tree.leaf(["SIL"], 4), tree.leaf(["N"], 2)) == (11, 4, 10)
    with pytest.raises(InputError, match="no leaf"):
        tree.leaf(["Y"], 3)


def test_kaldi_swedish(shared, tmp_path):
    root = shared / "graphs/swedish_chain"
    tree = Tree.from_kaldi(root / "tree", root / "phones.txt")
    assert (tree.num_leaves, tree.num_states, tree.context_width) == (3536, 2, 2)
    assert set(all_leaves(tree)) == set(range(3536))
    write_kaldi_tree(tmp_path / "tree", read_kaldi_tree(root / "tree"))
    assert (tmp_path / "tree").read_bytes() == (root / "tree").read_bytes()
    with pytest.raises(InputError, match="lacks"):
        Tree.from_kaldi(root / "tree", shared / "formats/kaldi_yesno/phones.txt")


@given(
    st.sampled_from(["text", "binary"]), st.integers(0, 200), st.binary(max_size=4), st.booleans()
)
def test_damaged_kaldi_trees(folder, name, position, patch, cut):
    data = (folder / name).read_bytes()
    rest = b"" if cut else data[position + len(patch) :]
    (folder / "damaged").write_bytes(data[:position] + patch + rest)
    with contextlib.suppress(InputError):
        assert Tree.from_kaldi(folder / "damaged", folder / "phones.txt").num_leaves > 0


@pytest.mark.parametrize(
    ("name", "kind", "load"),
    [
        ("tree", "tree", Tree.load),
        ("stats", "tree_stats", TreeStats.load),
        ("alignments", "alignments", load_alignments),
    ],
)
def test_damaged_archives(tmp_path, name, kind, load):
    fields = dict(read_archive(DATA / f"{name}-v1.npz", kind, 1))
    refused = 0
    for key in sorted(fields.keys() - {"format", "version"}):
        for value in (None, "x", -1, 2**40, np.zeros((2, 4), int), np.full(3, 99), [[1]]):
            write_archive(tmp_path / "bad", kind, 1, {**fields, key: value})
            try:
                load(tmp_path / "bad")
            except InputError as error:
                assert "bad: damaged" in str(error)
                refused += 1
    assert refused > 25


def test_question_files(tmp_path):
    path = tmp_path / "questions"
    path.write_text('# classes\nfront: p1 p2\n\np3 <eps>\nQS "R_x" { *+p1,*+p3 }\n')
    assert read_questions(path, phone_table(3)) == [("p1", "p2"), ("p3", "<eps>"), ("p1", "p3")]
    path.write_text("p1\np9\n")
    with pytest.raises(InputError, match=r"questions:2: 'p9'"):
        read_questions(path, phone_table(3))


@given(st.text('p1 \n#:QS{}*,-"', max_size=30))
def test_fuzzed_question_files(folder, text):
    (folder / "questions").write_text(text)
    with contextlib.suppress(InputError):
        assert all(read_questions(folder / "questions", phone_table(1)))


def test_pictures_keep_phones_as_text(tmp_path):
    grown = grow_tree(make_stats(2), 30)
    phones = ("<eps>", "<script>", 'a"\\', *grown.phones[3:])
    tree = Tree(phones, 2, 30, grown.roots, grown.nodes, grown.questions)
    draw_tree(tree, tmp_path / "t.svg")
    texts = ["".join(e.itertext()) for e in ElementTree.parse(tmp_path / "t.svg").getroot()]
    assert "<script>, state 0" in texts
    assert sum("leaf " in text for text in texts) == 30
    draw_tree(tree, tmp_path / "t.dot", ['a"\\'])
    assert r'label="a\"\\, state 1"' in (tmp_path / "t.dot").read_text()


def test_loaded_alignments_take_little_memory_and_keep_their_values(tmp_path):
    rng = np.random.default_rng(0)
    position = np.sort(rng.integers(-1, 1300, 4000))
    saved = Alignment(rng.integers(1, 70_000, 1300), position, np.diff(position, prepend=-1) == 0)
    save_alignments(tmp_path / "a.npz", {str(n): saved for n in range(100)})
    tracemalloc.start()
    loaded = load_alignments(tmp_path / "a.npz")
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 100 * 9300 * 4 / 5  # A fifth of the arrays.
    copy = pickle.loads(pickle.dumps(replace(loaded["99"], states=loaded["0"].states)))
    for part in ("phones", "position", "states"):
        assert np.array_equal(getattr(copy, part), getattr(saved, part))
