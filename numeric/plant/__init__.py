"""A model in numbers: scales, noise, scenarios and linearisation."""
