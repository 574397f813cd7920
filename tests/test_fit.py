import math

import numpy as np
import obsynth as ob
import pytest
from obsynth.numeric.fitting import tables
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from scipy.signal import lfilter

LAG = """\
# A lag, as it was measured.
time = "discrete"
inputs = ["u"]

[parameters]
α    = 0.4      # the pole
gain = 3

[dynamics]
x' = "α*x + gain*u"

[outputs]
y = "x"   # volts

[domain]
x = [-60, 60]

[noise]
x' = 0.1
y = 1
"""


def lag_log(seed, count=600, first=5.0):
    random = np.random.default_rng(seed)
    u = random.normal(size=count)
    x = lfilter([1], [1, -0.8], np.append(first, (2 * u + 0.3 * random.normal(size=count))[:-1]))
    return {"u": u, "y": x + 0.5 * random.normal(size=count)}


def write(path, log):
    np.savetxt(
        path, np.transpose([*log.values()]), delimiter=",", header=",".join(log), comments=""
    )


@pytest.fixture
def lag(tmp_path):
    (tmp_path / "lag.toml").write_text(LAG, encoding="utf-8")
    return tmp_path / "lag.toml"


def assert_near(found, **truth):
    for name, value in truth.items():
        assert abs(found[name].value - value) < 4 * found[name].std < 0.3 * abs(value), name


def test_it_is_the_maximum_of_the_exact_likelihood(lag):
    logs = [lag_log(0, 120), lag_log(1, 60, first=-20)]
    logs[0]["y"][5::3] = np.nan

    def cost(point):
        """From the joint covariance of all the samples, with no filter."""
        a, b, q, r, *firsts = point
        total = 0
        for log, first in zip(logs, firsts, strict=True):
            k, seen = np.arange(len(log["y"])), ~np.isnan(log["y"])
            response = np.tril(a ** np.abs(k[:, None] - 1 - k), -1)[seen]
            miss = log["y"][seen] - first * a ** k[seen] - b * response @ log["u"]
            covariance = q**2 * response @ response.T + r**2 * np.eye(seen.sum())
            total += np.linalg.slogdet(covariance)[1] + miss @ np.linalg.solve(covariance, miss)
        return total / 2

    best = minimize(cost, [0.8, 2, 0.3, 0.5, 5, -20]).x
    found = ob.fit(lag, logs, parameters="α, gain", noise=True)
    estimates = [*found.parameters.values(), *(state["x"] for state in found.first_states)]
    steps = 1e-3 * np.eye(6)
    curvature = [
        [sum(i * j * cost(best + i * a + j * b) for i in (-1, 1) for j in (-1, 1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))
    for (value, std), index in zip(estimates, (0, 1, 4, 5), strict=True):
        assert value == pytest.approx(best[index], abs=0.05 * std)
        assert std == pytest.approx(errors[index], rel=0.1)
    assert [found.noise["x'"], found.noise["y"]] == pytest.approx(best[2:4], rel=0.01)
    assert found.converged and found.innovations["y"].white and not found.undetermined


def test_the_errors_cover_the_truth(lag):
    misses = []
    for seed in range(10):
        found = ob.fit(lag, lag_log(seed, 1500), parameters=["α", "gain"], noise=True)
        pairs = zip(found.parameters.values(), (0.8, 2), strict=True)
        misses += [(value - truth) / std for (value, std), truth in pairs]
        assert found.noise["y"] == pytest.approx(0.5, rel=0.15)
    assert 0.7 < np.sqrt(np.mean(np.square(misses))) < 1.35


def test_the_command_keeps_the_file_as_it_was_typed(cli, lag):
    write("a.csv", lag_log(0))
    write("b.csv", lag_log(1))
    words = ["fit", lag, "a.csv", "--parameters", "α,gain", "--noise", "--json"]
    done = cli(*words, "-o", "new.toml", "--held-out", "b.csv", "--plot", "fit.png")
    value, std = done.data["parameters"]["α"].values()
    lines = (lag.parent / "new.toml").read_text(encoding="utf-8").split("\n")
    changed = [new for new, old in zip(lines, LAG.split("\n"), strict=True) if new != old]
    assert len(changed) == 4
    assert changed[0] == f"α    = {value}      # the pole; fitted: +- {std:.2g}"
    assert changed[2].startswith("x' = 0.")
    assert ob.load_model("new.toml").sensor_noise["y"] == done.data["noise"]["y"]
    held = done.data["held_out"]
    assert held["innovations"]["y"]["size"] == pytest.approx(1, abs=0.1)
    assert held["log_likelihood"] > held["log_likelihood_before"] + 1
    assert (lag.parent / "fit.png").stat().st_size > 10_000

    assert "--overwrite" in cli(*words, "-o", lag).data["error"]
    assert lag.read_text(encoding="utf-8") == LAG
    again = cli("fit", "new.toml", "a.csv", "--ranges", 3, "-o", "new.toml", "--overwrite")
    assert "the pole; fitted: 0." in (lag.parent / "new.toml").read_text(encoding="utf-8")
    ends = [float(end) for end in ob.load_model("new.toml").to_dict()["parameters"]["α"]]
    assert ends == pytest.approx([value - 3 * std, value + 3 * std], abs=0.2 * std)
    assert "nothing proves" in again.stdout


def test_what_the_log_cannot_tell_apart_gets_no_number(lag):
    model = ob.load_model(lag).replace(
        parameters={"a": 0.5, "b": 1, "c": 3, "twice": "2*a", "idle": 1, "offset": 1},
        dynamics={"x": "twice/2*x + b*c*u", "bias": "bias"},
        outputs={"y": "x + bias + offset"},
    )
    found = ob.fit(model, lag_log(0), parameters="a,b,c,idle,offset", noise=True)
    assert {*found.undetermined} == {("b", "c"), ("idle",), ("offset", "the first bias")}
    assert_near(found.parameters, a=0.8)
    b, c = found.parameters["b"], found.parameters["c"]
    assert b.value * c.value == pytest.approx(2, rel=0.05)
    assert found.to_dict()["parameters"]["b"]["std"] is None
    assert "cannot tell b and c apart" in repr(found) and str(b.value) not in repr(found)


def test_outliers_do_not_spoil_the_values(lag):
    log = lag_log(0)
    log["y"][50::100] += 30
    found = ob.fit(lag, log, parameters="α,gain", noise=True)
    assert_near(found.parameters, α=0.8, gain=2)
    assert found.innovations["y"].size == pytest.approx(1, abs=0.05)
    assert "outliers" in repr(found)


def test_a_wrong_model_and_wrong_levels_are_reported(lag):
    found = ob.fit(lag, lag_log(0), parameters=["gain"])
    assert not found.innovations["y"].white
    assert "not white" in repr(found) and "Add --noise" in repr(found)
    assert found.model.noise == ob.load_model(lag).noise
    with pytest.raises(ob.InputError, match="overwrite"):
        found.save(lag)


def test_a_chaotic_plant_without_process_noise():
    def rate(_, x):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    t = np.arange(0, 12, 0.01)
    x = solve_ivp(rate, (0, 12), [-5, -7, 20], "DOP853", t, rtol=1e-11, atol=1e-11).y[0]
    model = ob.load_model("lorenz").replace(
        parameters={"sigma": 15, "rho": 14, "beta": 4}, noise={"x1": 0, "y": 0.1}
    )
    found = ob.fit(model, {"t": t, "y": x + 0.1 * np.random.default_rng(0).normal(size=len(t))})
    assert_near(found.parameters, sigma=10, rho=28, beta=8 / 3)
    assert_near(found.first_states[0], x1=-5, x2=-7, x3=20)


def test_angles_and_correlated_varying_noise_are_obeyed():
    random, t = np.random.default_rng(0), np.arange(1000) * 0.05
    u, (first, second) = 1 + np.sin(t) ** 2, random.normal(size=(2, len(t)))
    angle = 1 + 3 * 0.05 * np.append(0, np.cumsum(u[:-1]))
    a, b = angle + 0.1 * u * first, angle + 0.4 + 0.2 * (0.9 * first + math.sqrt(0.19) * second)
    model = ob.Model(
        {"th": "speed*u"}, {"a": "th", "b": "th + offset"}, inputs=["u"], domain={"u": (1, 2)},
        parameters={"speed": 2, "offset": 0}, angles=["th", "a", "b"],
        noise={"th": 0, "a": "0.05*u", "b": 0.1}, correlation={"a": {"b": 0.9}},
    )  # fmt: skip
    log = {"t": t, "u": u, "a": a % math.tau, "b": (b + math.pi) % math.tau - math.pi}
    found = ob.fit(model, log, parameters="speed,offset", noise=True)
    assert_near(found.parameters, speed=3, offset=0.4)
    assert dict(found.model.sensor_noise) == pytest.approx({"a": 0.2, "b": 0.2}, rel=0.06)
    assert found.model.to_dict()["noise"]["a"].endswith("*(0.05*u)")
    assert all(score.white for score in found.innovations.values())


def test_a_table_from_a_file_is_fitted_to_a_truth_column(cli, tmp_path):
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig" / "curve.csv").write_text("0,0\n1,1\n2,2\n3,3\n9,9\n")
    (tmp_path / "rig" / "m.toml").write_text(
        'inputs = ["u"]\n[dynamics]\nz = "u"\n[outputs]\ny = "interp(z, \'curve.csv\')"\n'
    )
    random, t = np.random.default_rng(0), np.arange(400.0)
    z = 2.5 * t / 400
    y = np.interp(z, [0, 1, 2, 3], [0.5, 2, 2.5, 4]) + 0.01 * random.normal(size=400)
    reference = np.where(t % 4, np.nan, z + 1e-3 * random.normal(size=400))
    write("log.csv", {"t": t, "u": t * 0 + 2.5 / 400, "y": y, "ref": reference})
    words = ["--parameters", "y", "--truth", "z=ref", "-o", "new.toml", "--json"]
    data = cli("fit", "rig/m.toml", "log.csv", *words).data
    values = [entry["value"] for entry in data["parameters"].values()]
    assert values == pytest.approx([0.5, 2, 2.5, 4, 9], abs=0.02)
    assert data["undetermined"] == [["y(9)"]] and "true z" in data["innovations"]
    new = ob.load_model("new.toml")
    assert float(new.h[0].subs(new.states[0], 1)) == values[1]


def test_an_opened_table_is_the_same_function():
    values, points = {"a": 3, "b": -1}, np.linspace(-0.5, 4.5, 21)
    texts = [
        "pchip(x, [0, 1, 3, 4], [2.9, a, b, 2*b])",
        "2*hermite(x, [0, 1, 4], [a, 1, 2], [0, b, 1])",
        "interp(interp(x, [0, 4], [0, a]), [0, 3], [b, 1]) + interp(x, [1, 2], [a, 0])",
        "interp2(x, x/2, [0, 2, 4], [0, 2], [[a, 1], [2, b], [0, 5]])",
    ]  # fmt: skip
    opened = [tables.opened(text, values) for text in texts]
    whole = ob.Model({"x": 0}, texts, parameters=values).h
    parts = ob.Model({"x": 0}, opened, inputs=list(values))
    (x,), rows = parts.states, parts.h.subs(dict(zip(parts.inputs, values.values(), strict=True)))
    assert max((rows - whole).subs(x, point).norm() for point in points) < 1e-12
    peer = PchipInterpolator([0, 1, 3, 4], [2.9, 3, -1, -2])
    assert float(rows[0].subs(x, 0.4)) == pytest.approx(peer(0.4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "gian"}, "Did you mean 'gain'"),
        ({"parameters": []}, "nothing to fit"),
        ({"use_truth": True}, "--truth"),
        ({"ranges": -1}, "--ranges"),
        ({"logs": []}, "no log"),
        ({"logs": lag_log(0, 4)}, "too few"),
        ({"logs": lag_log(0) | {"y": 1000 + lag_log(0)["y"]}}, "from -60 to 60.*--scale y="),
        ({"nosie": True}, "Did you mean 'noise'"),
    ],
)
def test_bad_input_is_refused(lag, options, message):
    with pytest.raises(ob.InputError, match=message):
        ob.fit(lag, **{"logs": lag_log(0)} | options)


def test_a_fitted_offset_may_explain_a_log_far_from_the_domain(lag):
    model = ob.load_model(lag).replace(
        outputs={"y": "x + offset"}, parameters={"α": 0.8, "gain": 2, "offset": 100}
    )
    log = lag_log(0)
    found = ob.fit(model, log | {"y": log["y"] + 1000}, parameters=["offset"], noise=True)
    assert_near(found.parameters, offset=1000)


def test_the_gravity_terms_of_the_double_pendulum(recordings):
    model = ob.load_model("double-pendulum")
    named = {"1.791": "J", "0.8798": "M", "105.8": "g1", "50.21": "g2", "0.01746": "k"}
    equations, starts = model.to_dict()["equations"], {}
    for (number, name), factor in zip(named.items(), (1.2, 0.8, 0.8, 1.2, 1.2), strict=True):
        equations = [text.replace(number, name) for text in equations]
        starts[name] = float(number) * factor
    model = model.replace(equations=equations, parameters=starts, domain=None)
    table = np.genfromtxt(recordings / "double-pendulum" / "swing.csv", delimiter=",", names=True)
    log = {name: table[name][:600] for name in ("t", "theta1", "theta2")}
    found = ob.fit(model, log, parameters=list(starts), noise=True).parameters
    assert [found["g1"].value, found["g2"].value] == pytest.approx([105.8, 50.21], rel=0.02)


def test_a_battery_from_round_guesses(recordings):
    def read(name):
        table = np.genfromtxt(recordings / "battery" / name, delimiter=",", names=True)
        charge = 1 + table["Ah"] / 2.997
        return {"t": table["Time"], "I": table["Current"], "V": table["Voltage"], "z": charge}

    knots = np.arange(11) / 10
    model = ob.Model(
        {"z": "I/(3600*capacity)", "v": "(R1*I - v)/tau"}, {"V": "ocv + v + R0*I"}, inputs=["I"],
        parameters={"capacity": 3, "R0": 0.05, "R1": 0.01, "tau": 20},
        definitions={"ocv": f"interp(z, {knots.tolist()}, {(3.2 + knots).round(1).tolist()})"},
        domain={"z": (0, 1), "v": (-0.3, 0.3), "I": (-20, 10)},
    )  # fmt: skip
    names, drive = "capacity,R0,R1,tau,ocv", read("us06.csv")
    found = ob.fit(model, read("cycle1.csv"), parameters=names, noise=True, use_truth=True)
    run = ob.replay(ob.design(found.model), drive, x0=[0.6, 0], estimator="guarded")
    assert run.certified
    assert run.rmse_between(300, drive["t"][np.argmax(drive["z"] < 0.2) - 1])["z"] < 0.0045
