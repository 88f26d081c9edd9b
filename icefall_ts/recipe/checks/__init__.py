"""Checks that an experiment's settings fit together, before any work is done."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
