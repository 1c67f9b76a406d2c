"""The example jobs that ship in the package, and the papers' reproductions."""

PAPERS = ("inui", "giles", "higham", "jain", "kingsberg")
"""Each is a module here with a `TITLE`, and a `reproduce` that yields its report in parts."""
