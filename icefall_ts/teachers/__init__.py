"""Frozen ensembles and their stored targets."""
