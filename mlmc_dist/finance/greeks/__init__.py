"""Sensitivities of a price, sampled on the same noise as the price itself."""
