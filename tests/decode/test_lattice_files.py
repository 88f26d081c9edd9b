"""Lattice files: real ones from Kaldi and HTK, round trips, k2, and damage."""

import contextlib
import math
from pathlib import Path

import kaldifst
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from icefall_ts.decode import (
    Lattice,
    lattices_from_k2,
    lattices_to_k2,
    mbr_decode,
    nbest_lattice,
    read_confusion_networks,
    read_lattices,
    write_lattices,
)
from icefall_ts.errors import InputError
from icefall_ts.formats.files import write_text
from icefall_ts.formats.symbols import read_symbols
from icefall_ts.formats.transcripts import read_transcripts
from tests.words import all_paths, random_lattice

DATA = Path(__file__).parents[1] / "data" / "lattices"
WORDS = {"<eps>": 0, "a": 1, "'em": 2, "café\\": 3}
ON_NODES = """VERSION=1.0
base=10 tscale=0.01 start=7
NODES=4 LINKS=4
I=7 time=0 WORD=<s>
I=1 t=30 W=caf\\303\\251
I=2 t=30 W='em v=1
I=0 t=50 W="end"
J=0 START=7 END=1 acoustic=-1 language=-2
J=1 S=7 E=2 a=-2 l=-2 r=-1  # a comment
J=2 S=1 E=0
J=3 S=2 E=0
"""


def some_lattices():
    rng = np.random.default_rng(0)
    lattices = {f"u{i}": random_lattice(rng, 5, ("", *list(WORDS)[1:])) for i in range(3)}
    return {**lattices, "empty": Lattice.empty(), "silent": nbest_lattice([[]], [-1.0])}


def scored_paths(lattice):
    """Every path, with a score that shows its acoustic and LM parts."""
    return sorted((words, score) for words, score, _ in all_paths(lattice, 10.0))


def assert_same_paths(first, second):
    ours, theirs = scored_paths(first), scored_paths(second)
    assert [words for words, _ in ours] == [words for words, _ in theirs]
    assert [s for _, s in ours] == pytest.approx([s for _, s in theirs], abs=1e-4)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "lat").write_text(text, encoding="utf-8")
        return tmp_path / "lat"

    return save


def test_best_paths_are_kaldis(shared):
    folder = shared / "formats" / "kaldi_yesno"
    lattices = read_lattices(folder / "lat.1.gz")
    best = {name: list(lattice.best_path(lm_scale=10).words) for name, lattice in lattices.items()}
    assert best == read_transcripts(folder / "10.tra")


def test_slf_and_kaldi_text_agree(shared):
    folder = shared / "formats" / "lattices"
    slf = read_lattices(folder / "theanolm.slf")
    kaldi = read_lattices(folder / "theanolm.lat", read_symbols(folder / "theanolm.words.txt"))
    assert list(slf) == list(kaldi) == ["utterance_123"]
    assert_same_paths(*slf.values(), *kaldi.values())


@pytest.mark.parametrize("name", ["a.npz", "a.ark", "a.ark.gz", "a.txt", "a.slf.gz", "a.pt"])
def test_round_trip(tmp_path, name):
    lattices = some_lattices()
    write_lattices(tmp_path / name, lattices, words=WORDS)
    read = read_lattices(tmp_path / name, WORDS)
    assert list(read) == list(lattices)
    for key, lattice in lattices.items():
        assert_same_paths(read[key], lattice)
        if lattice.times is not None and name != "a.pt":
            np.testing.assert_allclose(read[key].times, lattice.times)
        if lattice.times is not None and name not in ("a.pt", "a.slf.gz"):
            assert list(map(list, read[key].alignments)) == list(map(list, lattice.alignments))


def test_kaldi_text_with_symbols_keeps_the_word_zero(tmp_path):
    lattice = nbest_lattice([["0", "a"], []], [-1.0, -2.0])
    write_lattices(tmp_path / "a.txt", {"u": lattice})
    assert_same_paths(read_lattices(tmp_path / "a.txt")["u"], lattice)


def test_an_id_does_not_steer_the_path_of_its_slf_file(tmp_path):
    lattices = dict(zip(["../up", "..", "a/b"], some_lattices().values()))
    write_lattices(f"{tmp_path}/slf/", lattices, "slf")
    assert [file.parent.name for file in tmp_path.rglob("*.slf")] == ["slf"] * 3
    assert read_lattices(tmp_path / "slf").keys() == lattices.keys()


def test_version_1_files_still_read():
    for name in ("v1.npz", "v1.nbest"):
        lattices = read_lattices(DATA / name)
        assert scored_paths(lattices["u"]) == [((), -24.0), (("a", "b"), -6.0)]
        assert lattices["empty"].is_empty
    timed = read_lattices(DATA / "v1.npz")["u"]
    assert timed.times.tolist() == [0, 0.25, 0.5] and timed.alignments[0].tolist() == [4]


def test_plain_kaldi_lattices_as_openfst_writes_them(tmp_path, saved):
    fst = kaldifst.Lattice()
    states = [fst.add_state() for _ in range(3)]
    fst.start = states[2]
    for src, dst, label, word, graph in [(2, 1, 5, 7, 1.0), (1, 0, 6, 0, 0.5), (1, 0, 3, 8, 0.0)]:
        fst.add_arc(src, kaldifst.LatticeArc(label, word, kaldifst.LatticeWeight(graph, 2), dst))
    fst.set_final(0, kaldifst.LatticeWeight(0.25, 0))
    fst.write(str(tmp_path / "fst"))
    (tmp_path / "ark").write_bytes(b"u " + (tmp_path / "fst").read_bytes())
    text = saved("u \n2 1 5 7 1,2\n1 0 6 0 0.5,2\n1 0 3 8 0,2\n0 0.25,0\n\n")
    for path in (tmp_path / "ark", text):
        lattice = read_lattices(path, frame_shift=0.03)["u"]
        assert scored_paths(lattice) == [(("7",), -21.5), (("7", "8"), -16.5)]
        assert lattice.times[-1] == 0.06 and lattice.alignments[0].tolist() == [4]


def test_frames_on_a_final_weight_count(saved):
    lattice = read_lattices(saved("u\n0 1 4 1,2,3_3\n1 0.5,1,7\n"))["u"]
    assert scored_paths(lattice) == [(("4",), -18.0)] and lattice.times[-1] == 0.03


def test_slf_with_words_on_nodes(saved):
    lattice = read_lattices(saved(ON_NODES))["lat"]
    paths = {words: score / math.log(10) for words, score in scored_paths(lattice)}
    assert paths == pytest.approx({("café", "end"): -21, ("'em", "end"): -32})
    assert lattice.times.tolist() == [0, 0.3, 0.3, 0.5]
    linear = "base=0\nN=2 L=1\nI=0 W=a\nI=1 W=b\nJ=0 S=0 E=1 a=0.5\n"
    assert scored_paths(read_lattices(saved(linear))["lat"]) == [(("a", "b"), math.log(0.5))]


def test_an_nbest_list_needs_no_header(saved):
    lattices = read_lattices(saved("u -1.5 0 a b\nv -1 -1\nu -2 0 a\n"))
    assert scored_paths(lattices["u"]) == [(("a",), -2.0), (("a", "b"), -1.5)]
    assert scored_paths(lattices["v"]) == [((), -11.0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no lattices"),
        ("u\n0 1 1\n1 0 2\n1\n", "lat:1: utterance 'u': the lattice is cyclic"),
        ("u\n0 1 1 nan,0,\n1\n", "NaN"),
        ("u\n0 1 1 0,x,\n1\n", "lat:2: expected"),
        ("u\n0 1 1\n\n1 2 1\n2\n", "lat:4: expected an utterance id"),
        ("u\n0\n\nu\n0\n", "has a lattice already"),
        ("u\n0 1 9\n1\n", "word id 9 is not in the word table"),
        ("N=2 L=2\nI=0\nI=1\nJ=0 S=0 E=1\nJ=1 S=1 E=0\n", "cyclic"),
        ("N=3 L=2\nI=0\nI=1\nI=2\nJ=0 S=0 E=1\nJ=1 S=0 E=2\n", "2 nodes could be the end"),
        ("N=2 L=1\nI=0\nI=1\nJ=0 S=0 E=5\n", "lat:4: node 5 is not defined"),
        ("N=2 L=1\nI=0\nI=1\n", "declares 2 nodes and 1 links"),
        ("u -1 0 a\nu -1 a\n", "lat:2: expected"),
        ("u -1.5 a b\nu -2.5 a\n", "n-best"),
        ("u1 a b\nu2 a\n", "expected"),
        ("u1 hello world\n", "expected"),
        ("u1 3 2 2 3\n", "expected"),
        ("# icefall_ts n-best 2\n", "reads n-best format 1"),
    ],
)
def test_bad_files(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_lattices(saved(text), WORDS)


@pytest.mark.parametrize("name", ["a.ark", "a.pt", "a.unknown"])
def test_what_cannot_be_written(tmp_path, name):
    with pytest.raises(InputError, match=r"integer word ids|name a format"):
        write_lattices(tmp_path / name, some_lattices())


def test_sausages(saved):
    networks = read_confusion_networks(saved("u [ 0 0.75 2 0.25 ] [ 1 1 ]\nv\n"), WORDS)
    assert networks["u"].slots == ({"": 0.75, "'em": 0.25}, {"a": 1}) and not networks["v"].slots


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name in ("a.npz", "a.ark", "a.txt", "a.slf", "a.pt"):
        write_lattices(folder / name, some_lattices(), words=WORDS)
    texts = [ON_NODES.encode(), (DATA / "v1.nbest").read_bytes(), b"u [ a 0.5 <eps> 0.5 ] [ b 1 ]"]
    return folder / "damaged", [file.read_bytes() for file in sorted(folder.iterdir())] + texts


PATCHES = [b"", b"\n", b" ", b"-", b"9" * 30, b"nan", b"1e999", b"\xff\xff\xff\x7f", b"\xff" * 8]


@settings(max_examples=400)
@given(st.integers(0, 7), st.floats(0, 1), st.sampled_from(PATCHES) | st.binary(), st.booleans())
def test_only_input_errors_come_out(samples, which, where, patch, truncate):
    path, data = samples[0], samples[1][which]
    position = int(where * len(data))
    path.write_bytes(data[:position] + patch + (b"" if truncate else data[position + len(patch) :]))
    with contextlib.suppress(InputError):
        assert all(isinstance(lattice, Lattice) for lattice in read_lattices(path).values())
    with contextlib.suppress(InputError):
        assert all(
            min(n.confidences, default=1) > 0 for n in read_confusion_networks(path).values()
        )


def test_a_decoded_k2_lattice(k2, tmp_path):
    torch.manual_seed(0)
    dense = k2.DenseFsaVec(
        torch.randn(2, 5, 3).log_softmax(2), torch.tensor([[0, 0, 5], [1, 0, 3]], dtype=torch.int32)
    )
    graph = k2.arc_sort(k2.ctc_topo(2))
    graph.scores = -torch.rand(graph.num_arcs)
    graph.lm_scores = graph.scores.clone()
    fsas = k2.intersect_dense_pruned(k2.create_fsa_vec([graph]), dense, 99, 99, 1, 999)
    torch.save(fsas.as_dict(), tmp_path / "lat.pt")
    best = k2.shortest_path(fsas, True)
    for lattices in (lattices_from_k2(fsas), list(read_lattices(tmp_path / "lat.pt").values())):
        totals = [lattice.log_total() for lattice in lattices]
        assert totals == pytest.approx(fsas.get_tot_scores(True, True).tolist(), abs=1e-5)
        for index, lattice in enumerate(lattices):
            path, theirs = lattice.best_path(), best[index]
            assert path.words == tuple(str(w) for w in theirs.aux_labels.tolist() if w > 0)
            assert path.lm == pytest.approx(theirs.lm_scores.sum().item(), abs=1e-5)
    assert [x.times[-1] for x in lattices_from_k2(fsas)] == pytest.approx([0.2, 0.12])


def test_ragged_words_from_k2(k2, tmp_path):
    fsa = k2.Fsa.from_str("0 1 5 -1.5\n1 2 6 0\n2 3 -1 0\n3")
    fsa.aux_labels = k2.RaggedTensor([[1, 2], [], [1, -1]])
    (lattice,) = lattices_from_k2(fsa, WORDS)
    assert mbr_decode(lattice).words == ("a", "'em", "a") and lattice.log_total() == -1.5
    torch.save(fsa.as_dict(), tmp_path / "ragged.pt")
    with pytest.raises(InputError, match="lattices_from_k2"):
        read_lattices(tmp_path / "ragged.pt")


def test_k2_takes_our_lattices(k2, tmp_path):
    lattices = some_lattices()
    write_lattices(tmp_path / "a.pt", lattices, words=WORDS)
    loaded = k2.Fsa.from_dict(torch.load(tmp_path / "a.pt", weights_only=True))
    for fsas in (lattices_to_k2(list(lattices.values()), WORDS), loaded):
        totals = [lattice.log_total() for lattice in lattices.values()]
        assert fsas.get_tot_scores(True, True).tolist() == pytest.approx(totals, abs=1e-5)
        for ours, back in zip(lattices.values(), lattices_from_k2(fsas, WORDS), strict=True):
            assert_same_paths(ours, back)


def test_a_folder_is_read_as_its_decoder_leaves_it(tmp_path, caplog):
    for job in range(1, 12):
        write_text(tmp_path / f"lat.{job}.gz", f"utt{job}\n0 1 {job} 1.0,2.0,3_4\n1 0,0,\n\n")
    for name, text in {"num_jobs": "10\n", "wer_10": "%WER 0.00\n", "trans.1": "a [ 1 ]\n"}.items():
        write_text(tmp_path / name, text)
    lattices = read_lattices(tmp_path)
    assert list(lattices) == [f"utt{job}" for job in range(1, 11)]
    assert "these are not read: lat.11.gz" in caplog.text
    (tmp_path / "lat.3.gz").unlink()
    with pytest.raises(InputError, match=r"lacks lat\.3\.gz, though num_jobs is 10"):
        read_lattices(tmp_path)

    write_lattices(f"{tmp_path}/htk/", lattices, "slf")
    write_lattices(tmp_path / "ours/lattices.npz", lattices)
    for name in ("htk/test.scp", "htk/out.mlf", "htk/README", "ours/stamp.json", "ours/scores.npz"):
        write_text(tmp_path / name, "no lattice at all\n")
    for folder in ("htk", "ours"):
        assert read_lattices(tmp_path / folder).keys() == lattices.keys()
