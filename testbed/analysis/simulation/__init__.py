"""Monte Carlo: many independent copies of a network, through the same rules as a run."""
