"""Algorithms for graphs above one batch, as steps that shards run on their mail. No Spark here."""
