"""Phonetic decision trees: statistics, questions, growth, intersection and divergence."""

from icefall_ts.trees.alignment import Alignment, load_alignments, save_alignments
from icefall_ts.trees.compare import intersect_trees, tree_divergence
from icefall_ts.trees.directed import WordLocator, training_set_weights, word_weights
from icefall_ts.trees.growth import grow_forest, grow_tree
from icefall_ts.trees.picture import draw_tree
from icefall_ts.trees.questions import cluster_questions, read_questions, write_questions
from icefall_ts.trees.stats import TreeStats
from icefall_ts.trees.tree import Tree

__all__ = [
    "Alignment",
    "Tree",
    "TreeStats",
    "WordLocator",
    "cluster_questions",
    "draw_tree",
    "grow_forest",
    "grow_tree",
    "intersect_trees",
    "load_alignments",
    "read_questions",
    "save_alignments",
    "training_set_weights",
    "tree_divergence",
    "word_weights",
    "write_questions",
]
