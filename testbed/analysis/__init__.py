"""Figures of merit without running a network: exact, simulated, and searched over."""
