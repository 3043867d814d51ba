"""Ways to get a Ray cluster to run on. See docs/cluster.md."""
