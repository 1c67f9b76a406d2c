"""Reading and checking a job, and pairing its sampler with its estimator."""
