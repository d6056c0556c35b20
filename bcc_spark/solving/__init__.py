"""What the solver of one batch and the solver in shards share."""
