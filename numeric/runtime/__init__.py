"""Running an estimator: simulation, replay, streams and export."""
