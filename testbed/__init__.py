"""Quickest change detection in sensor networks that cannot afford to send every reading."""
