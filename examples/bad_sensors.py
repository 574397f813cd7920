"""Two remedies for a bad sensor, next to the plain observer of a pendulum.

The internal-model filter removes hum of a known frequency. The dynamic extension knows no
frequency, and rolls off whatever is fast.

    python examples/bad_sensors.py
"""

import numpy as np
import obsynth

model = obsynth.load_model("pendulum")
plain = obsynth.design(model, "polytopic", decay=5)
designs = {
    "plain": plain,
    "plain, filtered": obsynth.design(model, "internal-model", reject_hz=20, observer=plain),
    "extension": obsynth.design(model, "dynamic-extension", decay=5),
}
sensors = {"clean": "0", "20 Hz hum": "0.1*sin(2*pi*20*t)", "400 Hz hum": "0.1*sin(2*pi*400*t)"}

print(f"{'RMSE of omega':18}" + "".join(f"{name:>12}" for name in sensors))
for name, design in designs.items():
    runs = [obsynth.simulate(design, hum={"angle": hum}) for hum in sensors.values()]
    print(f"{name:18}" + "".join(f"{run.rmse_between(2, 10)['omega']:12.3f}" for run in runs))

hertz = np.array([1, 20, 400])
print(f"\n{'angle to omega':18}" + "".join(f"{f'{f} Hz':>12}" for f in hertz))
for name, design in designs.items():
    gains = np.abs(design.frequency_response(2 * np.pi * hertz, "angle")[:, 1])
    print(f"{name:18}" + "".join(f"{gain:12.3f}" for gain in gains))
