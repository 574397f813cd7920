"""What is promised against what runs: substeps, single precision, and the state of the process."""

import shutil
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxopt.coneprog
import cvxopt.solvers
import mpmath
import numpy as np
import obsynth as ob
import pytest
from c_programs import output_of
from flint import ctx
from obsynth._warning_filters import filtered
from obsynth.symbolic.language.constants import precision
from scipy.integrate import solve_ivp

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
W, TIMES = 100 * np.pi, 0.02 * np.arange(26)
#: The term in a model, and in NumPy.
FORCINGS = {
    "wave": ("10*cos(2*pi*50*t)", lambda t: 10 * np.cos(W * t)),
    "power": ("10*cos(pi*25*t)**4", lambda t: 10 * np.cos(W * t / 4) ** 4),
    "chirp": ("10*cos(600*t**2)", lambda t: 10 * np.cos(600 * t**2)),
    "modulated": ("10*cos(8*sin(40*t))", lambda t: 10 * np.cos(8 * np.sin(40 * t))),
    "pulse": ("50*exp(-(500*(t-0.105))**2)", lambda t: 50 * np.exp(-((500 * (t - 0.105)) ** 2))),
    "jump": ("(1 if t > 0.1 else 0)", lambda t: float(t > 0.1)),
    "square": ("sign(sin(2*pi*50*t + 1))", lambda t: np.sign(np.sin(W * t + 1))),
}


def forced(kind):
    """The model, and its states at TIMES from rest."""
    text, force = FORCINGS[kind]
    model = ob.Model({"a": "-a + b", "b": f"-b + {text}"}, {"y": "a"})

    def rate(t, x):
        return [x[1] - x[0], force(t) - x[1]]

    options = {"t_eval": TIMES, "rtol": 1e-9, "atol": 1e-11, "max_step": 1e-3}
    return model, solve_ivp(rate, TIMES[[0, -1]], [0, 0], **options).y.T


def miss(source, x, **options):
    run = ob.replay(source, {"t": TIMES, "y": x[:, 0]}, x0=[0, 0], **options)
    return np.abs(run.estimate - x).max()


@pytest.fixture(scope="module")
def mains():
    model, x = forced("wave")
    return {None: ob.design(model, decay=1), 0.02: ob.design(model, "sampled", decay=1, dt=0.02)}, x


@pytest.mark.parametrize(
    ("dt", "estimator"),
    [
        *((None, name) for name in ("observer", "guarded", "ekf", "ukf", "mhe")),
        (0.02, "observer"),
        (0.02, "guarded"),
    ],
)
def test_every_estimator_follows_a_forcing_that_the_samples_alias(mains, dt, estimator):
    designs, x = mains
    assert miss(designs[dt], x, estimator=estimator) < 2e-4
    live = ob.stream(designs[dt], x0=[0, 0], estimator=estimator)
    rows = [live.step(t, [], y) for t, y in zip(TIMES, x[:, 0], strict=True)]
    assert np.abs(rows - x).max() < 2e-4


@pytest.mark.parametrize("kind", list(FORCINGS)[1:])
def test_substeps_follow_other_terms_in_t(kind):
    model, x = forced(kind)
    assert miss(ob.design(model, decay=1), x) < 2e-4
    assert miss(model, x, estimator="ekf") < 2e-4
    run = ob.simulate(model, estimator="ekf", x0=[0, 0], horizon=0.5, step=0.02, noise=False)
    assert np.abs(run.log.truth["b"] - x[:, 1]).max() < 2e-4


@needs_cc
@pytest.mark.parametrize("dt", [None, 0.02])
def test_exported_c_takes_the_substeps_that_are_named(mains, build, tmp_path, dt):
    designs, x = mains
    made = ob.export(designs[dt], tmp_path, dt=0.02, name="it", x0=[0, 0])
    (note,) = (note for note in made.notes if note.startswith("Each step takes"))
    count, source = int(note.split()[3]), made.files[1]
    assert count >= W * 0.02 / 0.5
    for limit in (count, count - 1):
        main = tmp_path / f"main{limit}.c"
        main.write_text(
            f'#define IT_MAX_SUBSTEPS {limit}\n#include "{source.name}"\n#include <stdio.h>\n'
            f"int main(void) {{ it_state s; double y[] = {{{', '.join(map(str, x[:, 0]))}}}, e[2];"
            "int k = 0; it_init(&s, 0); while (k < 26 && !it_step(&s, 0, y + k, e)) ++k;\n"
            'printf("%d %.17g", k, e[1]); return 0; }\n'
        )
        done, b = map(float, output_of(build(main)).split())
        assert (done, b) == pytest.approx((26, x[-1, 1]) if limit == count else (1, 0), abs=2e-4)


HOUR = """#include <math.h>
#include <stdio.h>
#include "it.c"
int main(void)
{
    it_state state;
    float current = -0.3f, z = 0.9f, voltage;
    double worst = 0;
    long k;
    it_init(&state, &z);
    for (k = 0; k <= 3600000; ++k) {
        const double truth = 0.9 - 0.3e-3 / 10800 * (double)k;
        voltage = (float)(3.2 + truth);
        if (it_step(&state, &current, &voltage, &z)) return 1;
        worst = fmax(worst, fabs((double)z - truth));
    }
    printf("%g", worst);
    return 0;
}
"""


@needs_cc
@pytest.mark.parametrize(
    ("time", "options", "estimator"),
    [
        ("continuous", {"method": "polytopic", "dt": 0.001}, "observer"),
        ("continuous", {"method": "sampled", "dt": 0.001}, "observer"),
        ("continuous", {"method": "sampled", "dt": 0.001}, "guarded"),
        ("continuous", None, "ekf"),
        ("continuous", None, "ukf"),
        ("discrete", {"method": "polytopic"}, "observer"),
        ("discrete", {"method": "sampled"}, "observer"),
        ("discrete", None, "ekf"),
        ("discrete", None, "ukf"),
    ],
)
def test_single_precision_keeps_a_slow_state_for_an_hour(tmp_path, time, options, estimator):
    rate, decay = ("I/10800", 0.01) if time == "continuous" else ("z + I/10800000", 1e-5)
    # It starts at the edge of the domain, where the UKF's points lie closest together.
    known = {"domain": {"z": (0, 0.9)}, "noise": {"V": 0.01, "I": 0.01}}
    source = ob.Model({"z": rate}, {"V": "3.2 + z"}, inputs=["I"], time=time, **known)
    if options:
        source = ob.design(source, decay=decay, **options)
    ob.export(source, tmp_path, dt=0.001, name="it", estimator=estimator, precision="single")
    (tmp_path / "main.c").write_text(HOUR)
    output_of("cc", "-O1", tmp_path / "main.c", "-lm", "-o", tmp_path / "main")
    assert float(output_of(tmp_path / "main")) < 1.5e-7


@pytest.mark.parametrize("dt", [0.1, 0.07])
def test_python_control_switches_at_the_step_that_replay_does(dt):
    control = pytest.importorskip("control")
    switches = " + ".join(f"(1 if t >= {k} else 0)" for k in (29, 43, 58, 61))
    design = ob.design(ob.Model({"a": f"0.5*a + {switches}"}, {"y": "a"}, time="discrete"))
    steps = np.arange(70)
    y, start = np.sin(steps), ob.initial_state(design, [0])
    found = control.input_output_response(ob.to_control(design, dt=dt), steps * dt, y, start)
    expected = ob.replay(design, {"t": steps, "y": y}, x0=[0]).estimate
    assert np.ravel(found.outputs) == pytest.approx(expected[:, 0], abs=1e-12)


def swing(stiffness):
    model = ob.Model({"a": "b", "b": f"-{stiffness}*sin(a) - tanh(1)*b"}, {"y": "a"})
    design = ob.design(model, decay=1)
    return design.gain.tolist(), design.certificate.overshoot, design.certificate.gains


def process_state():
    return (
        list(warnings.filters), ctx.prec, mpmath.mp.prec, np.geterr(), dict(cvxopt.solvers.options),
        sys.getrecursionlimit(), sys.getprofile(), sys.gettrace(), sys.stdout, sys.stderr,
    )  # fmt: skip


def test_designs_in_threads_are_those_made_alone_and_leave_no_trace():
    alone = [swing(k) for k in range(2, 6)]
    before, interval = process_state(), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(swing, range(2, 6))) == alone
    finally:
        sys.setswitchinterval(interval)
    assert process_state() == before


def test_blocks_of_two_threads_may_overlap_in_any_order():
    entered, may_leave, before = threading.Event(), threading.Event(), process_state()

    def first():
        with precision(), filtered("error"):
            entered.set()
            may_leave.wait(10)

    thread = threading.Thread(target=first)
    with warnings.catch_warnings(record=True, action="always") as caught:
        thread.start()
        entered.wait(10)
        warnings.warn("the user's", stacklevel=1)
        with precision(), filtered("ignore"):
            inside = ctx.prec
            may_leave.set()
            thread.join()
            warnings.warn("the solver's", stacklevel=1)
            assert ctx.prec == inside > before[1]
    assert [str(warning.message) for warning in caught] == ["the user's"]
    assert process_state() == before


@pytest.mark.parametrize("is_assigned", [False, True])
def test_the_users_settings_are_kept_and_change_no_design(monkeypatch, capsys, is_assigned):
    for name in list(cvxopt.solvers.options):  # left by any test that calls PICOS itself
        monkeypatch.delitem(cvxopt.solvers.options, name)
    expected, options = swing(3), {"maxiters": 1, "show_progress": True, "refinement": 3}
    if is_assigned:
        monkeypatch.setattr(cvxopt.solvers, "options", {})
    for name, value in options.items():
        monkeypatch.setitem(cvxopt.solvers.options, name, value)
    monkeypatch.setattr(ctx, "prec", 10)
    assert swing(3) == expected
    assert (cvxopt.solvers.options, ctx.prec, capsys.readouterr().out) == (options, 10, "")
    assert cvxopt.coneprog.options == ({} if is_assigned else options)


@pytest.mark.parametrize("name", ["version-1/regression.json", "version-2/polytopic.json"])
def test_a_saved_design_is_proved_whatever_precision_the_user_set(root, monkeypatch, name):
    expected = ob.load_design(root / "tests" / "saved" / name).certificate
    monkeypatch.setattr(ctx, "prec", 8)
    found = ob.load_design(root / "tests" / "saved" / name).certificate
    assert (found.overshoot, found.gains) == (expected.overshoot, expected.gains)
