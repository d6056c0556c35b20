"""A graph that fits one batch, solved in this process: Arrow tables in and out. No Spark here."""
