"""Checks that users' functions give sound samples, and the same ones on every worker and resume."""
