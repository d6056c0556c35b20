"""Matching on executors, for tables above one batch."""
