"""The engine that needs no JVM: one batch, from files on this machine or frames."""
