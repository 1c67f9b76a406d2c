"""Your own samplers: problems that need no market and no contract."""
