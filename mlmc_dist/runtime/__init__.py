"""Clusters, tasks, the loop and the store: all that runs work and keeps it."""
