"""Comparisons, scores and campaigns."""
