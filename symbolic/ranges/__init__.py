"""Proved ranges: intervals, balls, and branch and bound."""
