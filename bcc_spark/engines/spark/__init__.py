"""Spark's side of things: the session, Hadoop paths, work files, tables and the runner."""
