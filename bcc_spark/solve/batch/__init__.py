"""A graph that fits one batch, solved in this process, without Spark."""
