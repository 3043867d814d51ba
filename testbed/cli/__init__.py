"""The testbed command: parse, call the API, print."""
