"""Finding the clusters of a matched result to which further rows would belong."""
