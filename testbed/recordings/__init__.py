"""Fitting scenarios to recordings, and judging detectors on them."""
