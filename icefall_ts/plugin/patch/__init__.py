"""Finds the places in an icefall recipe by its syntax tree, and adds the calls of `ts` there."""
