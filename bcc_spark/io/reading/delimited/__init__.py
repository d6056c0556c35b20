"""Delimited text, such as CSV. We look at its first rows, and Arrow parses it."""
