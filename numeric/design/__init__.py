"""Designs, the method `auto`, and their summary."""
