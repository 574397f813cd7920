"""Changes of coordinates: finding them, writing a model in them, and proving it the same."""
