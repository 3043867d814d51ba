"""Sensors that attach to a running server."""
