"""Models of any size, each from its number of states."""

import math

import obsynth as ob


def _model(dynamics, outputs, x0, **more) -> ob.Model:
    noise = dict.fromkeys(dynamics, 0.01) | dict.fromkeys(outputs, 0.01)
    scenario = {"x0": x0, "estimate0": [0] * len(x0), "horizon": 20, "step": 0.01}
    return ob.Model(dynamics, outputs, noise=noise, scenario=scenario, **more)


def chain(states: int) -> ob.Model:
    """Pendulums coupled by springs, with every second angle measured."""
    count, dynamics = states // 2, {}
    for i in range(count):
        springs = "".join(f" + 4*(th{j} - th{i})" for j in (i - 1, i + 1) if 0 <= j < count)
        dynamics |= {f"th{i}": f"w{i}", f"w{i}": f"-sin(th{i}) - 0.5*w{i}{springs}"}
    outputs = {f"y{i}": f"th{i}" for i in range(0, count, 2)}
    return _model(dynamics, outputs, [round(math.sin(k), 3) for k in range(2 * count)])


def rod(states: int) -> ob.Model:
    """The Allen-Cahn equation on a rod with cold ends, by finite differences. Five sensors."""
    diffusion, dynamics = (states + 1) ** 2 / 100, {}
    for i in range(states):
        beside = " + ".join(f"T{j}" for j in (i - 1, i + 1) if 0 <= j < states)
        dynamics[f"T{i}"] = f"{diffusion}*({beside} - 2*T{i}) + T{i} - T{i}**3"
    outputs = {f"y{k}": f"T{(2 * k + 1) * states // 10}" for k in range(5)}
    x0 = [round(0.8 * math.sin(2 * math.pi * (i + 1) / (states + 1)), 3) for i in range(states)]
    return _model(dynamics, outputs, x0, domain=dict.fromkeys(dynamics, (-1.2, 1.2)))


def swing(states: int) -> ob.Model:
    """Generators on a ring with chords. Every third has an angle sensor, every sixth a power meter.

    The meters make the outputs nonlinear.
    """
    count = states // 2
    lines = {(i, (i + 1) % count) for i in range(count)}
    lines |= {(i, (i + 7) % count) for i in range(0, count, 4) if count > 9}
    flows = {(i, j): f"{2 + (i + j) % 3}*sin(d{i} - d{j})" for i, j in sorted(lines)}
    dynamics = {}
    for k in range(count):
        net = "".join(f" {'-+'[k == j]} {flow}" for (i, j), flow in flows.items() if k in (i, j))
        power = 0.2 * (-1) ** k * (k < count - count % 2)
        dynamics |= {f"d{k}": f"w{k}", f"w{k}": f"({power} - 1.5*w{k}{net})/{1 + k % 4 / 4}"}
    outputs = {f"angle{k}": f"d{k}" for k in range(0, count, 3)}
    outputs |= {f"power{k}": flows[k, (k + 1) % count] for k in range(1, count, 6)}
    x0 = [round(0.2 * math.sin(k), 3) for k in range(2 * count)]
    return _model(dynamics, outputs, x0, domain={f"d{k}": (-0.5, 0.5) for k in range(count)})


FAMILIES = {"chain": chain, "rod": rod, "swing": swing}
