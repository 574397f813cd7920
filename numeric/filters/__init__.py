"""The EKF, the UKF and the moving-horizon estimator."""
