"""Phonetic decision trees: statistics, questions, growth, intersection and divergence."""

from icefall_ts.trees.alignment import Alignment, load_alignments, save_alignments
from icefall_ts.trees.tree import Tree

__all__ = ["Alignment", "Tree", "load_alignments", "save_alignments"]
