"""Stubs generated from protos/testbed/v1 by `make stubs`."""
