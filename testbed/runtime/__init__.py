"""Running a network, in one process or on Ray actors."""
