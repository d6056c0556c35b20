"""The Spark side of a run: storage, validation, keys, and the engine for sharded steps."""
