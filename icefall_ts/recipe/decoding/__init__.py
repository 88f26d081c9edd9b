"""The tasks that search, choose scales on dev, and combine systems."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
