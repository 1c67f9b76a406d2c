"""Models: how prices move, and the schemes that step them."""
