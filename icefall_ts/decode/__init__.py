"""Beam search and word lattices."""

from icefall_ts.decode.blank import penalise_blank
from icefall_ts.decode.confusion import ConfusionNetwork, read_confusion_networks
from icefall_ts.decode.lattice import Hypothesis, Lattice
from icefall_ts.decode.lattice_io import (
    lattices_from_k2,
    lattices_to_k2,
    read_lattices,
    write_lattices,
)
from icefall_ts.decode.mbr import MbrResult, bayes_risk, mbr_decode
from icefall_ts.decode.nbest import nbest_lattice, nbest_paths, sample_paths
from icefall_ts.decode.oracle import oracle_errors, oracle_path
from icefall_ts.decode.rescore import AcousticRescorer, cross_rescore, rescore_lm
from icefall_ts.decode.search import BeamSearch, Decoded
from icefall_ts.decode.training_lattice import LatticeGenerator, TrainingLattice

__all__ = [
    "AcousticRescorer",
    "BeamSearch",
    "ConfusionNetwork",
    "Decoded",
    "Hypothesis",
    "Lattice",
    "LatticeGenerator",
    "MbrResult",
    "TrainingLattice",
    "bayes_risk",
    "cross_rescore",
    "lattices_from_k2",
    "lattices_to_k2",
    "mbr_decode",
    "nbest_lattice",
    "nbest_paths",
    "oracle_errors",
    "oracle_path",
    "penalise_blank",
    "read_confusion_networks",
    "read_lattices",
    "rescore_lm",
    "sample_paths",
    "write_lattices",
]
