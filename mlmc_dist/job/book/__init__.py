"""Books in a job: reading their trades, and reporting on them."""
