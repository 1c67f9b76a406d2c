"""Statistics beside the mean. Each is the mean of some function, estimated as any mean is."""
