"""Beam search and word lattices."""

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

__all__ = [
    "ConfusionNetwork",
    "Hypothesis",
    "Lattice",
    "MbrResult",
    "bayes_risk",
    "lattices_from_k2",
    "lattices_to_k2",
    "mbr_decode",
    "nbest_lattice",
    "nbest_paths",
    "oracle_errors",
    "oracle_path",
    "read_confusion_networks",
    "read_lattices",
    "sample_paths",
    "write_lattices",
]
