import pytest

from icefall_ts.compile.decoding import WordGraph
from tests.decode import tiny


@pytest.fixture(scope="session")
def lang(tmp_path_factory):
    return tiny.write_lang(tmp_path_factory.mktemp("lang"))


@pytest.fixture(scope="session")
def ngrams():
    return tiny.random_ngrams(0)


@pytest.fixture(scope="session")
def lm_path(tmp_path_factory, ngrams):
    return tiny.write_lm(tmp_path_factory.mktemp("lm") / "lm.arpa", ngrams)


@pytest.fixture(scope="session")
def word_graph(lang, lm_path):
    return WordGraph.compile(lang, lm_path)
