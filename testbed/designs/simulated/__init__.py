"""Design by simulation, for the schemes and links that the exact solver does not cover."""
