"""What holds for every reader of text: one result however a file was saved, and only our error."""

import codecs
import gzip
import re
import unicodedata
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from icefall_ts import formats
from icefall_ts.decode import read_confusion_networks, read_lattices
from icefall_ts.errors import InputError
from icefall_ts.formats import files
from icefall_ts.formats.glm import read_glm
from icefall_ts.formats.kaldi_tree import read_kaldi_tree
from icefall_ts.formats.openfst import read_fst
from icefall_ts.formats.segments import read_data_dir, read_segments
from icefall_ts.recipe import load_settings
from icefall_ts.trees import read_questions

DATA_DIR = {
    "wav.scp": "ré café.wav\n",
    "segments": "été ré 0 1.5\nu ré 2 -1\n",
    "text": "été CAFÉ AU LAIT\nu\n",
    "utt2spk": "été zoé\nu zoé\n",
}


def data_dir(name):
    def read(path):
        (path.parent / "café.wav").touch()
        for other, text in DATA_DIR.items():
            path.with_name(other).write_bytes(text.encode())
        path.replace(path.with_name(name))
        return read_data_dir(path.parent)

    return DATA_DIR[name], read


def arpa(path):
    model = formats.read_arpa(path)
    return model.words, model.log_prob(model.words[2:])


def lattices(path):
    return {
        name: (lattice.words, lattice.acoustic.tolist(), lattice.lm.tolist())
        for name, lattice in read_lattices(path).items()
    }


def fst(path):
    return {name: repr(part) for name, part in vars(read_fst(path)).items()}


READERS = {
    "CMUdict": (";;; é\nCAFÉ K AE F EY\nCAFÉ(2) K AH F EY # rare\n", formats.read_lexicon),
    "lexiconp": ("CAFÉ 0.5 K AE F EY\nAU 1.0 OW\n", formats.read_lexicon),
    "symbols": ("<eps> 0\nCAFÉ 1\n", formats.read_symbols),
    "text": ("été CAFÉ AU LAIT\nu\n", formats.read_transcripts),
    "trn": ("<s> CAFÉ AU </s> (été)\nLAIT (u)\n", formats.read_transcripts),
    "recogs": ("u: ref=['CAFÉ', 'AU']\nu: hyp=['THÉ']\n", formats.read_transcripts),
    "CTM": (";; é\nré 1 0.5 0.2 CAFÉ 0.9\nré 1 0.1 0.3 UN\n", formats.read_ctm),
    "STM": (";; é\nré 1 zoé 0 1.5 <o,f0> CAFÉ (UH) { A / @ }\n", formats.read_stm),
    "ARPA": (
        "Made in Orléans.\n\\data\\\nngram 1=   3\nngram 2=   1\n\\1-grams:\n-99 <s> -0.3\n"
        "-0.5 </s>\n-0.4 CAFÉ -0.2\n\\2-grams:\n-0.1 <s> CAFÉ\n\\end\\\n",
        arpa,
    ),
    "n-best": ("# icefall_ts n-best 1\nété -1.5 -2 CAFÉ AU\nété -3 -1 THÉ\n", lattices),
    "SLF": ("UTTERANCE=été\nN=2 L=1\nI=0 t=0\nI=1 t=0.5\nJ=0 S=0 E=1 W=CAFÉ a=-2\n", lattices),
    "Kaldi lattice": ("été\n0 1 CAFÉ 1.5,2,1_2\n1 0.5,0,\n\nu\n0 1 THÉ 1,1,\n1\n", lattices),
    "sausages": ("été [ CAFÉ 0.75 <eps> 0.25 ] [ AU 1 ]\n", read_confusion_networks),
    "questions": (
        'voyelles: é a\nQS "x" { é-*, b-* }\n',
        lambda path: read_questions(path, ["é", "a", "b"]),
    ),
    "GLM": (
        ";; é\n* name 'x'\nCAFÉ => COFFEE\nTHÉ => TEA / __ [S]\n",
        lambda path: read_glm(path, reference=True)(["café", "thés", "thé"]),
    ),
    "settings": (
        "# é\ntraining:\n  epochs: 3\ncorpus: {train_set: été, speeds: [0.9, 1]}\n",
        lambda path: load_settings("kaldi", [path]),
    ),
    "segmentation": (DATA_DIR["segments"], read_segments),
    **{f"data {name}": data_dir(name) for name in DATA_DIR},
    "FST": ("0 1 2 2 0.5\n1 1 3 3\n1 0.25\n", fst),
    "Kaldi tree": (
        "ContextDependency 1 0 ToPdf SE 0 [ 1 ]\n{ CE 0 CE 1 }\nEndContextDependency\n",
        read_kaldi_tree,
    ),
}
MODEL_FILES = {
    "CMUdict",
    "lexiconp",
    "symbols",
    "ARPA",
    "n-best",
    "SLF",
    "Kaldi lattice",
    "sausages",
}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: codecs.BOM_UTF16_LE + text.replace("\n", "\r\n").encode("utf-16-le"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "trailing spaces": lambda text: text.replace("\n", " \t\n").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
}
PIECES = ["", "0", "-1", "1e999", "nan", "9" * 20, "=>", *"1²(){}[]=\\'\":,#\n"]


@pytest.fixture(scope="module")
def read_saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("my files") / "a file"

    def read(name, data):
        path.write_bytes(data)
        return READERS[name][1](path)

    return read


@pytest.mark.parametrize("name", READERS)
def test_every_way_of_saving_gives_one_result(read_saved, name):
    text = READERS[name][0]
    clean = read_saved(name, text.encode())
    assert clean
    for way, save in SAVED.items():
        if name in MODEL_FILES and way == "decomposed accents":  # Their words stay as written.
            decomposed = repr(read_saved(name, save(text)))
            assert decomposed != unicodedata.normalize("NFC", decomposed) == repr(clean)
        elif (name, way) != ("Kaldi lattice", "blank rows"):  # There a blank row ends a lattice.
            assert read_saved(name, save(text)) == clean, way


@pytest.mark.parametrize("name", [name for name in READERS if not READERS[name][0].isascii()])
def test_a_legacy_code_page_is_named_with_its_line(read_saved, name):
    text = READERS[name][0]
    line = next(n for n, row in enumerate(text.splitlines(), start=1) if not row.isascii())
    if name == "GLM":  # NIST's own are in Latin-1.
        assert read_saved(name, text.encode("cp1252")) == read_saved(name, text.encode())
        return
    with pytest.raises(InputError, match=rf"my files.*:{line}: .*legacy code page"):
        read_saved(name, text.encode("cp1252"))


@pytest.mark.parametrize("name", READERS)
@given(st.lists(st.tuples(st.integers(0, 99), st.sampled_from(PIECES)), max_size=3))
def test_with_fields_replaced_only_our_error_comes_out(read_saved, name, changes):
    fields = re.split(r"([ \n=])", READERS[name][0])
    for place, piece in changes:
        fields[place % len(fields)] = piece
    with suppress(InputError):
        assert read_saved(name, "".join(fields).encode()) is not None


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_lines_do_not_depend_on_where_blocks_end(tmp_path, monkeypatch, pack):
    data = "\ufeffe\u0301 a\r\n\r\n  a longer line\rb\n\ufeffc".encode()
    for size in range(4, 12):
        monkeypatch.setattr(files, "_BLOCK", size)
        (tmp_path / "a").write_bytes(pack(data))
        expected = [(1, "é a"), (3, "a longer line"), (4, "b"), (5, "c")]
        assert list(files.read_lines(tmp_path / "a")) == expected
        (tmp_path / "a").write_bytes(pack(data + b"\n\xe9"))
        with pytest.raises(InputError, match="a:6: byte 0xe9"):
            list(files.read_lines(tmp_path / "a"))
