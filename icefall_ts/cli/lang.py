"""icefall-ts lang: lang directories and their token language model."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from icefall_ts.errors import InputError
from icefall_ts.formats.files import read_lines, read_verbatim, split_fields, verbatim_lines
from icefall_ts.formats.lexicon import read_word_list
from icefall_ts.formats.sentences import read_sentences
from icefall_ts.formats.symbols import read_symbols

_TEXT_HELP = "training transcripts, one a line, or lhotse cuts"


def register(commands: Any) -> None:
    parser = commands.add_parser("lang", help="make a lang directory in icefall's layout")
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    phone = actions.add_parser("phone", help="from a pronunciation lexicon")
    phone.add_argument("lexicon", metavar="LEXICON", help="lexicon.txt, lexiconp.txt or CMUdict")
    phone.add_argument("--text", metavar="TEXT", help=f"{_TEXT_HELP}; also writes P.fst.txt")
    phone.set_defaults(run=_phone)

    grapheme = actions.add_parser("grapheme", help="from transcripts, spelled by character")
    grapheme.add_argument("text", metavar="TEXT", help=_TEXT_HELP)
    grapheme.set_defaults(run=_grapheme)

    bpe = actions.add_parser("bpe", help="from transcripts, with sentencepiece")
    bpe.add_argument("text", metavar="TEXT", help=_TEXT_HELP)
    units = bpe.add_mutually_exclusive_group()
    units.add_argument("--vocab-size", type=int, default=500, help="default: %(default)s")
    units.add_argument("--model", metavar="FILE", help="use this bpe.model; do not train one")
    bpe.set_defaults(run=_bpe)

    lm = actions.add_parser("lm", help="estimate P.fst.txt, the denominator's token n-gram")
    source = lm.add_mutually_exclusive_group(required=True)
    source.add_argument("--text", metavar="TEXT", help=_TEXT_HELP)
    source.add_argument("--tokens", metavar="FILE", help="token symbols, one utterance a line")
    source.add_argument("--alignments", metavar="FILE", nargs="+", help="stored alignments")
    lm.set_defaults(run=_lm)

    for action in (phone, grapheme):
        action.add_argument(
            "--silence", default="SIL", help="its token (default: the lexicon's own, or SIL)"
        )
        action.add_argument(
            "--silence-probability", type=float, default=0.5, help="0 for none (default: 0.5)"
        )
    for action in (grapheme, bpe):
        action.add_argument("--words", metavar="FILE", help="more words: the first of each line")
    for action in (phone, grapheme, bpe, lm):
        action.add_argument(
            "lang_dir", metavar="LANG_DIR", type=Path, help="a lang directory in icefall's layout"
        )
        ids = action.add_mutually_exclusive_group()
        ids.add_argument(
            "--with-ids", action="store_true", default=None, help="lines have utterance ids"
        )
        ids.add_argument(
            "--no-ids",
            dest="with_ids",
            action="store_false",
            default=None,
            help="lines have none, however they look",
        )
        action.add_argument("--oov", default="<UNK>", help="stands for unknown words")
        action.add_argument("--order", type=int, default=2, help="of P (default: %(default)s)")
        action.add_argument("--min-count", type=int, default=1, help="prune rarer n-grams of P")


def _more_words(path: str | None) -> set[str]:
    return read_word_list(path) if path else set()


def _phone(args: argparse.Namespace) -> None:
    from icefall_ts.compile.prepare import prepare_phone_lang

    texts = read_sentences(args.text, args.with_ids) if args.text else None
    prepare_phone_lang(
        args.lang_dir, args.lexicon, args.silence, args.silence_probability, args.oov
    )
    _finish(args, texts)


def _grapheme(args: argparse.Namespace) -> None:
    from icefall_ts.compile.prepare import grapheme_lexicon, prepare_phone_lang

    texts = read_sentences(args.text, args.with_ids)
    words = {word for text in texts for word in text.split()} | _more_words(args.words)
    lexicon = grapheme_lexicon(words - {args.oov}, args.silence)
    prepare_phone_lang(args.lang_dir, lexicon, args.silence, args.silence_probability, args.oov)
    _finish(args, texts)


def _bpe(args: argparse.Namespace) -> None:
    from icefall_ts.compile.prepare import prepare_bpe_lang

    texts, words = read_sentences(args.text, args.with_ids), _more_words(args.words)
    prepare_bpe_lang(args.lang_dir, texts, args.vocab_size, args.model, words, args.oov)
    _finish(args, texts)


def _lm(args: argparse.Namespace) -> None:
    from icefall_ts.compile.token_lm import write_token_lm
    from icefall_ts.trees import load_alignments

    if args.text:
        return _finish(args, read_sentences(args.text, args.with_ids))
    sequences: list[Any] = []
    for path in args.alignments or []:
        sequences += load_alignments(path).values()
    if args.tokens:
        ids = read_symbols(args.lang_dir / "tokens.txt")
        for number, line in verbatim_lines(read_verbatim(args.tokens)):
            tokens = split_fields(line)[1 if args.with_ids else 0 :]
            for token in tokens:
                if not 0 < ids.get(token, 0) < ids.get("#0", len(ids)):
                    advice = "; if it is an id, give --with-ids" if line.startswith(token) else ""
                    raise InputError(
                        f"{args.tokens}:{number}: {token[:40]!r} is not a token{advice}"
                    )
            sequences.append([ids[token] for token in tokens])
    write_token_lm(args.lang_dir, sequences, args.order, args.min_count)
    _finish(args, None)


def _finish(args: argparse.Namespace, texts: list[str] | None) -> None:
    """Write P if there are transcripts, and say what the directory holds."""
    from icefall_ts.compile.token_lm import spell_texts, write_token_lm

    def spelled(texts: list[str]) -> Iterator[list[int]]:
        try:
            yield from spell_texts(args.lang_dir, texts, args.oov)
        except InputError as error:
            raise InputError(f"{args.text}: {error}") from None

    if texts is not None:
        write_token_lm(args.lang_dir, spelled(texts), args.order, args.min_count)
    tokens, words = (read_symbols(args.lang_dir / name) for name in ("tokens.txt", "words.txt"))
    lm = args.lang_dir / "P.fst.txt"
    about_lm = "no P.fst.txt yet: run `icefall-ts lang lm`"
    if lm.exists():
        about_lm = f"P.fst.txt has {sum(len(line.split()) > 2 for _, line in read_lines(lm))} arcs"
    num_words = words.get("#0", len(words)) - 1
    print(f"{args.lang_dir}: {tokens['#0'] - 1} tokens, {num_words} words; {about_lm}")
