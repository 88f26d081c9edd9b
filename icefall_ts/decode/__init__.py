"""Beam search and word lattices."""
