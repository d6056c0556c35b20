"""Reading on executors, for input that the driver cannot take."""
