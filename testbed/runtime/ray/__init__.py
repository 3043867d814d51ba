"""Running the roles on Ray actors, and getting a Ray to run them on."""
