"""Plots and pages, from plain data."""

IMAGE_SUFFIXES = (".png", ".svg", ".pdf")
