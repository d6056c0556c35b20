"""The clean table: which record of a cluster is kept, and how the others fill it."""
