"""A random sample of a result's decisions, and the accuracy that their answers show."""
