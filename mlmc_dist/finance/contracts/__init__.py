"""Contracts: what a path pays."""
