"""The functions that the continuation value is regressed on, and the regression itself."""
