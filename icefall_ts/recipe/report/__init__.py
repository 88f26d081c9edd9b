"""An experiment's results, as results.json, a table and a page."""

from icefall_ts.moved import old_names

__getattr__ = old_names(__name__)
