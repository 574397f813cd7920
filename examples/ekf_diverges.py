"""From a poor first guess the EKF locks onto the wrong equilibrium. The guard rescues it.

A bistable latch rests at x = 1, and is seen through a slow sensor. The guess, x = -3, lies where
the model contracts strongly, so the EKF's covariance collapses before the sensor has shown much.
It then holds x = -1 against all later evidence. The noise levels are the true ones, and the first
covariance spans the domain. The guarded EKF is restarted from the certified observer, and is then
as quiet as a Kalman filter.
"""

import obsynth as ob

latch = ob.Model(
    name="latch",
    dynamics={"x": "x - x^3", "s": "(x - s) / 2"},
    outputs={"y": "s"},
    domain={"x": (-3, 3), "s": (-3, 3)},
    noise={"x": 0.001, "y": 0.01},
    scenario={"x0": [1, 0], "estimate0": [-3, 0], "horizon": 60, "step": 0.5},
)

if __name__ == "__main__":
    comparison = ob.compare(latch, ob.design(latch, "polytopic"))
    print(comparison)
    comparison.plot("ekf_diverges.png")
    comparison.report("ekf_diverges.html")
    print("Wrote ekf_diverges.png and ekf_diverges.html")
