"""Choosing a detector for a false-alarm target and a packet budget. See docs/design.md."""
