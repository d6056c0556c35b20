"""The decisions of a result whose checking would mend most pairs."""
