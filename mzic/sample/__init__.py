"""A spec applied to `Data`: history, spells, clusters, and each formula's inputs."""
