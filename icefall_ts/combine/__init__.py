"""Combination of several recognisers."""
