"""Training criteria with icefall's calling convention; `functional` holds the mathematics."""

from icefall_ts.losses import functional
from icefall_ts.losses.base import SequenceLoss
from icefall_ts.losses.frame_kl import FrameKLLoss
from icefall_ts.losses.functional import SequenceTargets
from icefall_ts.losses.lattice import LatticeKLLoss, LatticeMBRLoss, LatticeMMILoss
from icefall_ts.losses.mmi import LFMMILoss
from icefall_ts.losses.recorder import StudentRecorder
from icefall_ts.losses.sequence_kl import SequenceKLLoss
from icefall_ts.losses.smbr import LFSMBRLoss
from icefall_ts.losses.token_kl import TokenKLLoss, TokenPosterior
from icefall_ts.losses.tree_map import TreeMap
from icefall_ts.losses.word_kl import WordKLLoss

__all__ = [
    "FrameKLLoss",
    "LFMMILoss",
    "LFSMBRLoss",
    "LatticeKLLoss",
    "LatticeMBRLoss",
    "LatticeMMILoss",
    "SequenceKLLoss",
    "SequenceLoss",
    "SequenceTargets",
    "StudentRecorder",
    "TokenKLLoss",
    "TokenPosterior",
    "TreeMap",
    "WordKLLoss",
    "functional",
]
