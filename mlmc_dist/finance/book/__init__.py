"""Books: many trades on one set of paths."""
