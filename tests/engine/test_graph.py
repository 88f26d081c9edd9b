import gzip
import pickle
from pathlib import Path

import kaldifst
import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts import Graph, InputError
from tests.compile.test_graphs import by_sequence
from tests.oracle import all_paths, random_graph

STORED = Path(__file__).parents[1] / "data" / "graphs"
TEXT = "1 0 2 2 0.5\n0 0 1 1\n0 2 0 0 1.5\n2 0.25\n"


def same_paths(first, second):
    for frames in range(4):
        expected = by_sequence(*all_paths(second, frames))
        assert by_sequence(*all_paths(first, frames)) == pytest.approx(expected, rel=1e-5)


def small():
    return Graph.from_arcs([(1, 0, 1, -0.5), (0, 0, 0, 0), (0, 2, -1, -1.5)], {2: -0.25}, start=1)


@pytest.mark.parametrize("seed", range(5))
def test_transformations_and_files_keep_the_paths(seed, tmp_path):
    graph = random_graph(seed, epsilons=4)
    graph.to_openfst(tmp_path / "text")
    graph.save(tmp_path / "stored")
    copies = Graph.from_openfst(tmp_path / "text"), Graph.load(tmp_path / "stored")
    for copy in (*copies, graph.without_epsilon(), pickle.loads(pickle.dumps(graph))):
        same_paths(copy, graph)
    assert (graph.without_epsilon().label >= 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_k2_round_trip(k2, seed):
    graph = random_graph(seed)
    same_paths(Graph.from_k2(graph.to_k2()), graph)


def test_format_version_1_opens():
    assert Graph.load(STORED / "v1.npz").fingerprint == small().fingerprint


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        gzip.compress(TEXT.encode()),
        TEXT.replace(" ", "\t").replace("\n", " \r\n\r\n").encode("utf-16"),
        b"1 0 2 0.5\n0 0 1\n0 2 0 1.5\n2 0.25",
    ],
)
def test_openfst_text(content, tmp_path):
    (tmp_path / "den").write_bytes(content)
    same_paths(Graph.from_openfst(tmp_path / "den"), small())


@pytest.fixture(scope="module", params=["vector", "const"])
def binary(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("fst") / "den.fst"
    fst = kaldifst.compile(TEXT)
    (kaldifst.StdConstFst(fst) if request.param == "const" else fst).write(str(path))
    return path


def test_binary_written_by_openfst(binary):
    same_paths(Graph.from_openfst(binary), small())


def test_every_truncation_of_a_binary_is_refused(binary, tmp_path):
    data = binary.read_bytes()
    for size in range(len(data)):
        (tmp_path / "cut").write_bytes(data[:size])
        with pytest.raises(InputError, match="cut"):
            Graph.from_openfst(tmp_path / "cut")


@given(
    st.sampled_from(["binary", "text", "stored"]), st.integers(0), st.binary(min_size=1, max_size=4)
)
def test_damage_gives_a_graph_or_our_error(binary, kind, place, noise):
    data = {"binary": binary.read_bytes(), "text": TEXT.encode()}.get(kind)
    data = bytearray(data or (STORED / "v1.npz").read_bytes())
    data[place % len(data) : place % len(data) + len(noise)] = noise
    path = binary.with_name("damaged")
    path.write_bytes(data)
    try:
        assert (Graph.load if kind == "stored" else Graph.from_openfst)(path).num_states
    except InputError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize("arc", [(0, -1, 0, 0.0), (0, 0, -2, 0.0), (0, 0, 0, float("nan"))])
def test_bad_arcs(arc):
    with pytest.raises(InputError, match="arc 0"):
        Graph.from_arcs([arc], {0: 0})
