"""Judging a result: its cost and accuracy, audits, and its most doubtful decisions."""
