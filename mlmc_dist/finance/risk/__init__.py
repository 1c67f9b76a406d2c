"""The risk of a book: what it is worth at a later time, in each scenario up to then."""
