"""Finding the best censoring strategy (the paper's ψ*) for any pair of laws."""
