"""A run from start to end: read, match, pivot, refine, certify, score and write."""
