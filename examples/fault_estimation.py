"""Estimate a motor fault and a tachometer bias on the flexible joint, from the motor's sensors.

The motor loses torque at t = 10, and the tachometer gains a bias at t = 20. Both faults hide the
motor's rate, so no observer can cancel them, and the method unknown-input says so. The
proportional-integral observer estimates them, and tells one from the other.
"""

import obsynth as ob

joint = ob.load_model("flexible-joint")
healthy = joint.to_dict()
faulty = joint.replace(
    name="faulty-joint",
    unknown_inputs=["torque_fault", "rate_bias"],
    dynamics=healthy["dynamics"]
    | {"omega_m": healthy["dynamics"]["omega_m"] + " + 21.6*torque_fault"},
    outputs=healthy["outputs"] | {"motor_rate": "omega_m + rate_bias"},
    # How fast each fault is expected to drift. Smaller levels give smoother, slower estimates.
    noise=healthy["noise"] | {"torque_fault": 0.01, "rate_bias": 0.02},
    scenario=healthy["scenario"]
    | {
        "horizon": 30,
        "inputs": {
            "u": "0.3*sin(2*t)",
            "torque_fault": "-0.2 if t >= 10 else 0",
            "rate_bias": "0.5 if t >= 20 else 0",
        },
    },
)

if __name__ == "__main__":
    try:
        ob.design(faulty, "unknown-input")
    except ob.NoDesignError as refusal:
        print(f"unknown-input: {refusal}\n")

    design = ob.design(faulty, "proportional-integral", decay=1)
    print(design)
    run = ob.simulate(design)
    for start in (5, 15, 25):
        settled = (run.t >= start) & (run.t < start + 5)
        means = (
            f"{name} {run[name][settled].mean():6.3f}" for name in ("torque_fault", "rate_bias")
        )
        print(f"t = {start:2} to {start + 5}: {', '.join(means)}")
    run.plot().savefig("fault_estimation.png")
    print("Wrote fault_estimation.png")
