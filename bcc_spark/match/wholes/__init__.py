"""What follows the search of matched records: copies follow, and clusters meet as wholes."""
