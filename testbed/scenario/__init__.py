"""Scenario files: their keys, their checks, and the network they describe."""
