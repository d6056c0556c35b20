"""PivotBiCluster and refinement, in one batch and in shards."""
