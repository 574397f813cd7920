"""Parameters, noise levels and first states from logs, by maximum likelihood."""
