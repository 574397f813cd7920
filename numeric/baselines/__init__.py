"""Uncertified estimators to compare against."""
