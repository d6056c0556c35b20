"""Judging a clustering against the pairs and the truth, and choosing settings by that."""
