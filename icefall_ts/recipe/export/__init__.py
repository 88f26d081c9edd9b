"""A trained system as a folder that stands alone, and the recogniser that runs it."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
