"""Exact figures for the ladder schemes, whose statistic is a Markov chain. See docs/exact.md."""

from testbed.analysis.exact.solver import obstacle, solve

__all__ = ["obstacle", "solve"]
