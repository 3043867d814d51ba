"""Counting what a run does, and turning the counts into its result and its files."""
