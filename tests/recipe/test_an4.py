from icefall_ts.formats.lexicon import Pronunciation
from icefall_ts.recipe.corpora.an4 import mark_positions


def test_marks_part_word_strings_and_homophones_that_sound_alike():
    plain = {"A": "EY", "T": "T IY", "EIGHTY": "EY T IY", "O": "OW", "OH": "OW"}
    marked = mark_positions([Pronunciation(w, tuple(p.split())) for w, p in plain.items()])
    assert {entry.word: " ".join(entry.tokens) for entry in marked} == {
        "A": "EY_S",
        "T": "T_B IY_E",
        "EIGHTY": "EY_B T_I IY_E",
        "O": "OW_S",
        "OH": "OW_S2",
    }
