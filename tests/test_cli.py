import subprocess
import sys

import obsynth as ob
import pytest
from obsynth.cli.main import main

GOOD = '[dynamics]\nx = "-x + sin(x)/2"\n[outputs]\ny = "x"\n'


def test_models_lists_the_catalogue_and_prints_a_file_that_works(cli, tmp_path):
    assert [row["name"] for row in cli("models", "--json").data["models"]] == list(ob.catalogue())
    (tmp_path / "copy.toml").write_text(cli("models", "henon").stdout)
    assert ob.load_model("copy.toml") == ob.load_model("henon")


def test_design_then_verify(cli):
    made = cli(
        "design", "pendulum", "--method", "polytopic", "--decay", 3, "-o", "d.json", "--json"
    )
    assert (made.data["method"], made.data["decay"], made.data["certified"]) == (
        "polytopic",
        3,
        True,
    )
    verified = cli("verify", "d.json")
    assert verified.returncode == 0
    assert "exp(-3 t)" in verified.stdout
    assert "omega in [-14, 14]" in verified.stdout


@pytest.mark.parametrize(
    ("text", "options", "status", "message"),
    [
        (GOOD.replace("sin(x)", "sin(xx)"), [], 2, "[dynamics] x: 'xx' is not declared"),
        (GOOD + "[domain]\nx = [1, -1]", [], 2, "[domain] x"),
        (GOOD + "[domian]\nx = [-1, 1]", [], 2, "Did you mean 'domain'"),
        (GOOD.replace("sin(x)", "1/x") + "[domain]\nx = [-1, 1]", [], 2, "pole"),
        ('[dynamics]\nx = "z"\nz = "z^2"\n[outputs]\ny = "x"', [], 2, "Give z a range"),
        (GOOD, ["--decay", "fast"], 2, "--decay"),
        (GOOD, ["--decay", "-1"], 2, "greater than zero"),
        (GOOD, ["--deacy", "1"], 2, "--deacy"),
        (GOOD, ["--method", "polytope"], 2, "Did you mean 'polytopic'"),
        (GOOD, ["--option", "colour=red"], 2, "colour"),
        ('[dynamics]\nx = "x"\nz = "-z"\n[outputs]\ny = "z"', [], 3, "undetectable"),
    ],
)
def test_a_failure_says_why_and_writes_nothing(text, options, status, message, cli, tmp_path):
    (tmp_path / "model.toml").write_text(text)
    (tmp_path / "design.json").write_text("earlier work")
    result = cli("design", "model.toml", "-o", "design.json", "--json", *options)
    assert result.returncode == status
    assert message in result.stderr
    assert message in result.data["error"]
    assert (tmp_path / "design.json").read_text() == "earlier work"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate model.toml", "'obsynth design model.toml -o FILE'"),
        ("export pendulum -o firmware", "pendulum is a model"),
        ("verify model.toml", "not a design. Make one"),
        ("verify cut.json", "damaged"),
        ("design cut.json", "not a model file"),
        ("fit log.csv model.toml", "not a model file"),
        ("design model", "Did you mean 'model.toml'?"),
        ("design driven.toml", "a known signal in 'inputs'"),
        ("replay model.toml log.csv --estimator ekf --map Volts=y", "column: y=Volts."),
        ("simulate model.toml --dt 1", "--dt 1. See 'obsynth simulate --help'"),
    ],
)
def test_a_first_mistake_gets_its_remedy(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(GOOD)
    (tmp_path / "driven.toml").write_text(GOOD.replace("sin(x)", "u"))
    (tmp_path / "log.csv").write_text("t,Volts\n0,1\n1,1\n")
    (tmp_path / "cut.json").write_text('{"format": "obsynth-design", "vers')
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


def test_a_design_does_not_overwrite_its_model(cli, tmp_path):
    (tmp_path / "model.toml").write_text(GOOD)
    assert cli("design", "model.toml", "-o", "model.toml").returncode == 2
    assert (tmp_path / "model.toml").read_text() == GOOD


def test_a_newer_format_asks_for_an_upgrade(cli, tmp_path):
    (tmp_path / "design.json").write_text('{"format": "obsynth-design", "version": 99}')
    result = cli("verify", "design.json")
    assert result.returncode == 2
    assert "Upgrade" in result.stderr


def test_help_loads_no_numerical_library(tmp_path):
    program = (
        "import sys; from obsynth.cli.main import COMMANDS, main\n"
        "for words in [[], *([name] for name in COMMANDS)]:\n"
        "    try: main([*words, '--help'])\n"
        "    except SystemExit as stop: assert stop.code == 0\n"
        "assert not {'numpy', 'sympy', 'casadi'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, capture_output=True)


def test_reproduce_prints_values_and_draws_figures(cli, tmp_path):
    result = cli("reproduce", "chnib", "-o", "figures", "--json")
    ours = [finding["ours"] for finding in result.data["papers"]["chnib"]["findings"]]
    assert any(value == pytest.approx(0.400, abs=1e-3) for value in ours)
    drawn = sorted((tmp_path / "figures").iterdir())
    assert len(drawn) == len(result.data["files"]) > 0
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in drawn)
    assert "Did you mean 'koenig'" in cli("reproduce", "konig").stderr
