"""Simulated prices on a time grid: what a model hands to a contract."""
