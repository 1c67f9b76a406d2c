"""The kinds of a job's `method` table."""
