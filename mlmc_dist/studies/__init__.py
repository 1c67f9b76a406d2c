"""The example jobs that ship in the package."""
