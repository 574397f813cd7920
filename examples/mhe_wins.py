"""Where the output is strongly curved, the MHE wins.

The voltage of this made-up cell is steep when it is nearly empty and flat elsewhere, as for lithium
iron phosphate. The cell is at 90 % and is guessed to be empty. The EKF linearises once, on the
steep part, and becomes far too sure of a charge that is far too low. The MHE linearises again
until the samples fit. The certified observer converges, but one gain must serve every slope.
"""

import obsynth as ob

cell = ob.Model(
    name="flat cell",
    dynamics={"z": "I / 3600"},
    outputs={"V": "3.2 + 0.2*z - 0.6*exp(-30*z)"},
    inputs=["I"],
    domain={"z": (0, 1), "I": (-2, 2)},
    noise={"z": 1e-5, "V": 0.002},
    scenario={"x0": [0.9], "estimate0": [0], "horizon": 2000, "step": 1, "inputs": {"I": -1}},
)

if __name__ == "__main__":
    comparison = ob.compare(cell, ob.design(cell, "polytopic"))
    print(comparison)
    comparison.plot("mhe_wins.png")
    print("Wrote mhe_wins.png")
