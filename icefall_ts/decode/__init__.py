"""Beam search and word lattices."""

from icefall_ts.decode.lattice import Hypothesis, Lattice

__all__ = ["Hypothesis", "Lattice"]
