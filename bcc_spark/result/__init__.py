"""A result: writing it, opening it, and explaining it."""
