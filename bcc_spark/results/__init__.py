"""Results on a file system: writing, committing and opening them."""
