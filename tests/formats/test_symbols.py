import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts.errors import InputError
from icefall_ts.formats.symbols import read_symbols

COMPOSED, DECOMPOSED = "\u00c9", "E\u0301"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_table_as_people_save_it(tmp_path, encoding):
    (tmp_path / "my words").write_bytes(f"<eps>\t0 \r\n\r\n{DECOMPOSED} 1".encode(encoding))
    assert read_symbols(tmp_path / "my words") == {"<eps>": 0, DECOMPOSED: 1}
    assert read_symbols(tmp_path / "my words")[COMPOSED] == 1


def test_two_spellings_in_one_table_keep_their_ids(tmp_path):
    (tmp_path / "words").write_bytes(f"{DECOMPOSED} 0\n{COMPOSED} 1\n".encode())
    assert read_symbols(tmp_path / "words") == {DECOMPOSED: 0, COMPOSED: 1}


def test_a_legacy_code_page_is_named(tmp_path):
    (tmp_path / "words").write_bytes(f"A 0\n{COMPOSED} 1\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"words:2: .*code page"):
        read_symbols(tmp_path / "words")


@given(st.binary(max_size=12) | st.text("a1 \n\u0663-", max_size=12).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "fuzzed-symbols"
    path.write_bytes(data)
    try:
        assert min(read_symbols(path).values()) >= 0
    except InputError as error:
        assert str(path) in str(error)
