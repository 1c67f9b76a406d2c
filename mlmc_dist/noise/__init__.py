"""Keyed random streams, and the tiles of numbers that they fill."""
