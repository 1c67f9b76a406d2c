"""Exact prices, from plain numbers. They are shown beside an estimate, and never used in it."""
