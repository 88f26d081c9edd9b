"""Takes the punctuation off a teacher's text, and leaves its words as they are spelled."""

import re
import unicodedata

_NOTES = re.compile(r"\[[^\]]*\]|\([^)]*\)")
_SENTENCE_MARKS = '.,;:!?"“”„«»‹›…¿¡—–。，、；：！？「」『』،؛؟۔।॥'
_JOINERS = "\u200c\u200d\u180e"  # Of Persian, Indic and Mongolian spelling.
_INSIDE_WORDS = "'·״\u0f0b"  # An apostrophe, Catalan's dot, gershayim and tsheg.
_GERESH = "׳"  # It may also end a word.
_ZERO_WIDTH_SPACE = "\u200b"


def without_punctuation(text: str) -> str:
    """Of written prose. Marks that spell a word stay, and notes such as [music] go."""
    kept = "".join(map(_in_a_word, _NOTES.sub(" ", text.replace("’", "'"))))
    words = (word.strip(_INSIDE_WORDS) for word in kept.split())
    return " ".join(word for word in words if word.strip(_JOINERS))


def _in_a_word(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] in "LMN" or character in _JOINERS + _INSIDE_WORDS + _GERESH:
        return character
    # Soft hyphens and marks of direction are not seen, so they part no words.
    return "" if category == "Cf" and character != _ZERO_WIDTH_SPACE else " "


def without_sentence_marks(text: str) -> str:
    """Of a model that spells words: whatever is inside one, such as a hyphen, belongs to it."""
    words = _NOTES.sub(" ", text.replace("’", "'")).split()
    stripped = (word.strip(_SENTENCE_MARKS) for word in words)
    return " ".join(word for word in stripped if word.strip("-'"))


def in_case(text: str, case: str | None, language: str | None) -> str:
    """In "upper" or "lower" case. In Turkish and Azerbaijani, i and ı are different letters."""
    if case is None:
        return text
    if (language or "").lower() in ("tr", "tur", "turkish", "az", "aze", "azerbaijani"):
        text = text.replace("i", "İ").replace("I", "ı")
    return text.upper() if case == "upper" else text.replace("İ", "i").lower()
