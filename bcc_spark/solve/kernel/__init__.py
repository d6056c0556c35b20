"""The algorithms, on the arrays of one batch or one shard: pivot, search, bounds and scoring."""
