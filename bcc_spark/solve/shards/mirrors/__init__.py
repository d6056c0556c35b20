"""Nodes with so many pairs that their adjacency lists are spread over all shards."""
