"""Running an estimator: simulation, replay, streams and export."""

# Here the command line can read them without loading any estimator.
FILTERS = ("ekf", "ukf", "mhe")
ESTIMATORS = ("observer", "guarded", *FILTERS)
