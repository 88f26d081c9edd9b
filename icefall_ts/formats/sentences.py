"""Text to make a lang directory or a language model from, whatever else its lines carry."""

import logging
import re
from collections.abc import Sequence

from icefall_ts.errors import InputError
from icefall_ts.formats.files import PathLike, numbered_lines, read_text
from icefall_ts.formats.lexicon_columns import nearly_all
from icefall_ts.formats.transcripts import detect_format, parse_transcripts

logger = logging.getLogger(__name__)

_LINES_TO_BE_SURE = 3
# So many sentences do not all begin with a word that stands nowhere else.
_LINES_WITHOUT_REPEAT = 10
_ID_LIKE = re.compile(r"\d|\w[-_/]\w")
_JOINED_COLUMNS = re.compile(r"[^|,;]*\d[^|,;]*(\||[,;][^\d])")


def read_sentences(path: PathLike, with_ids: bool | None = None) -> list[str]:
    """The transcripts of a file, each as one string.

    Args:
        with_ids: whether the file is one of the formats of `read_transcripts`, and not one
            transcript a line. By default, what it looks like; ids that are dropped are logged.
    """
    text = read_text(path)
    lines = [line.split() for _, line in numbered_lines(text)]
    if not lines:
        raise InputError(f"{path}: holds no transcripts")
    if with_ids is False:
        return [" ".join(words) for words in lines]
    format = detect_format(text, path)
    if format == "text" and nearly_all([_JOINED_COLUMNS.match(w[0]) is not None for w in lines]):
        fault = f"{path}: {lines[0][0][:60]!r} looks like an id joined to other columns"
        if not with_ids:
            raise InputError(
                f"{fault}; give one transcript a line, or `id word ...` and --with-ids. If it is "
                "a word, give --no-ids"
            )
        logger.warning("%s, and is dropped whole; if it is so, put a space after the id", fault)
    if format != "text":
        lines = list(parse_transcripts(text, path, format, reference=True).values())
        if not with_ids and format != "lhotse":
            logger.warning("%s: is read as a %s file, as with --with-ids", path, format)
    elif with_ids:
        _warn_if_words(path, lines)
        lines = list(parse_transcripts(text, path, format).values())
    elif len(lines) >= _LINES_TO_BE_SURE and _looks_like_ids(lines, 0):
        logger.warning(
            "%s: each line begins with an utterance id, such as %r, which is dropped as with "
            "--with-ids; if these are words, give --no-ids",
            *(path, lines[0][0][:60]),
        )
        lines = [words[1:] for words in lines]
    _warn_of_other_columns(path, [words for words in lines if words])
    return [" ".join(words) for words in lines]


def _is_apart(lines: Sequence[Sequence[str]], place: int) -> bool:
    """Whether the first or the last fields hardly occur among the others."""
    others = {word for words in lines for word in (words[1:] if place == 0 else words[:-1])}
    return bool(others) and nearly_all([words[place] not in others for words in lines])


def _looks_like_ids(lines: Sequence[Sequence[str]], place: int) -> bool:
    column = [words[place] for words in lines]
    is_id_like = nearly_all([_ID_LIKE.search(field) is not None for field in column])
    return is_id_like and 3 * len(set(column)) > len(column) and _is_apart(lines, place)


def _warn_if_words(path: PathLike, lines: Sequence[Sequence[str]]) -> None:
    if not any(_ID_LIKE.search(words[0]) for words in lines) and not _is_apart(lines, 0):
        logger.warning(
            "%s: --with-ids drops the first field of each line, such as %r, but these look like "
            "words",
            *(path, lines[0][0][:60]),
        )


def _warn_of_other_columns(path: PathLike, lines: Sequence[Sequence[str]]) -> None:
    """Of what may be an id, a speaker or a time, but is not surely so."""
    for place, where in ((0, "begins"), (-1, "ends")) if lines else ():
        column = [words[place] for words in lines]
        has_digits = nearly_all([re.search(r"\d", field) is not None for field in column])
        never_repeats = len(set(column)) == len(column) >= _LINES_WITHOUT_REPEAT
        if (has_digits or never_repeats) and _is_apart(lines, place):
            logger.warning(
                "%s: each line %s with a field such as %r, which is taken for a word; --with-ids "
                "drops an utterance id at the start, and any other column must be cut out",
                *(path, where, column[0][:60]),
            )
            return
