"""Changes of coordinates: finding them, writing a model in them, and proving that it is the same."""
