"""Multilevel splitting: the rate of false alarms that are too rare to wait for."""
