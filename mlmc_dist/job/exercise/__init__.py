"""Early exercise as a study: the lanes of its bounds, the choice of a fit, and the result."""
