"""Early exercise: fit a rule to stop by, freeze it, and bound the price from both sides."""
