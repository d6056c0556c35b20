"""Files and tables in memory, read into the columns that a run asks for."""
