"""Pure functions from a ledger to the next batches, or to a verdict."""
