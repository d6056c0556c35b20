"""``clean``: the users and the items of a log, each an ordinary result, and the log rewritten."""
