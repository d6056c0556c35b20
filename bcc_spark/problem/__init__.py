"""From tables that users give to a checked problem: columns, bad rows, ids, keys and rules."""
