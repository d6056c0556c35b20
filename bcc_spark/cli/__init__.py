"""The command: parse the flags, call the public API, print."""
