"""A verdict as an xarray dataset, and a dataset as JSON or as a table."""
