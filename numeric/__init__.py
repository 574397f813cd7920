"""Designs, certificates, baselines and runs."""
