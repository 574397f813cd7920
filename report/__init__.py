"""Plots and pages, from plain data."""
