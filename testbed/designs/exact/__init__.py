"""Design for the plain ladders, whose figures the exact solver gives."""
