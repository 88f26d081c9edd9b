"""Readers and writers of files."""

from typing import TYPE_CHECKING

from icefall_ts.lazy import export_lazily

if TYPE_CHECKING:
    from icefall_ts.formats.arpa import ArpaModel as ArpaModel
    from icefall_ts.formats.arpa import read_arpa as read_arpa
    from icefall_ts.formats.arpa import write_arpa as write_arpa
    from icefall_ts.formats.ctm import TimedWord as TimedWord
    from icefall_ts.formats.ctm import read_ctm as read_ctm
    from icefall_ts.formats.ctm import write_ctm as write_ctm
    from icefall_ts.formats.frame_scores import read_frame_scores as read_frame_scores
    from icefall_ts.formats.frame_scores import write_frame_scores as write_frame_scores
    from icefall_ts.formats.lexicon import Pronunciation as Pronunciation
    from icefall_ts.formats.lexicon import read_lexicon as read_lexicon
    from icefall_ts.formats.lexicon import write_lexicon as write_lexicon
    from icefall_ts.formats.stm import StmSegment as StmSegment
    from icefall_ts.formats.stm import read_stm as read_stm
    from icefall_ts.formats.symbols import read_symbols as read_symbols
    from icefall_ts.formats.symbols import write_symbols as write_symbols
    from icefall_ts.formats.transcripts import read_transcripts as read_transcripts
    from icefall_ts.formats.transcripts import write_recogs as write_recogs
    from icefall_ts.formats.transcripts import write_transcripts as write_transcripts

_NAMES = {
    "arpa": "ArpaModel read_arpa write_arpa",
    "ctm": "TimedWord read_ctm write_ctm",
    "frame_scores": "read_frame_scores write_frame_scores",
    "lexicon": "Pronunciation read_lexicon write_lexicon",
    "stm": "StmSegment read_stm",
    "symbols": "read_symbols write_symbols",
    "transcripts": "read_transcripts write_recogs write_transcripts",
}
__all__, __getattr__, __dir__ = export_lazily(__name__, _NAMES)
