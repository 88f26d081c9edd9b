"""Combination of several recognisers."""

from icefall_ts.combine.cnc import cnc_combine
from icefall_ts.combine.mbr import mbr_combine
from icefall_ts.combine.rover import rover_combine

__all__ = ["cnc_combine", "mbr_combine", "rover_combine"]
