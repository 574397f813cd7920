"""The Persidskii form of a model, which the methods reduced-order and regression share."""
