"""The page of a result: search it, see why, split and join, and download it."""
