import obsynth
import pytest

CLEAN = """\
# Oscillator, θ in rad
inputs = ["u"]

[parameters]
k = -2.5

[dynamics]
"θ" = "ω"
"ω" = "k*θ - ω^2 + u"

[outputs]
y = "θ"

[domain]
"ω" = [-1, 1e-1]
"""


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "model.toml"
        path.write_bytes(text.encode(encoding))
        return obsynth.load_model(path)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("-", "−"), "utf-8"),
        (CLEAN.replace(" ", "\u00a0"), "utf-8"),
        (CLEAN.replace('"θ" =', "θ =").replace('"ω" =', "ω ="), "utf-8"),
        (CLEAN.replace('"θ" = "ω"', "θ' = 'ω'").replace('"ω" = "k', 'der(ω) = "k'), "utf-8"),
        (CLEAN.replace('"θ"', "“θ”").replace('"u"', "‘u’"), "utf-8"),
        (CLEAN.replace('"k*θ - ω^2 + u"', '"""k·θ\n  - ω² + u"""  # it\'s "drag"'), "utf-8"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_a_file_as_people_save_it(load, text, encoding):
    model, clean = load(text, encoding), load(CLEAN)
    assert model.state_names == ("θ", "ω")
    assert (model.f, model.h, model.domain) == (clean.f, clean.h, clean.domain)


def test_strings_are_not_rewritten(load):
    words = "a − b, “θ = 1”, x' = 2 # 1.2.3" + "." * 30
    assert load(f'description = "{words}"\n{CLEAN}').description == words


def test_a_code_page_is_harmless_in_comments_and_refused_in_names(load):
    text = '# 25 °C\n[dynamics]\nx = "-x"\n[outputs]\ny = "x"\n'
    assert load(text, "cp1252").state_names == ("x",)
    for faulty in (text.replace("x", "µ"), text.replace("-x", "-x²"), text.replace("y", '"é"')):
        with pytest.raises(obsynth.InputError, match="as UTF-8"):
            load(faulty, "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("[domain]", "[domian]"), "Did you mean 'domain'"),
        (CLEAN.replace("-2.5", "-2,5"), r"line 5.*k = -2,5.*0\.5"),
        (CLEAN.replace('y = "θ"', "y = θ"), "line 12.*in quotes"),
        (CLEAN.replace("k = -2.5", "k = 1\nk = 2"), "given twice"),
        (CLEAN.replace("k = -2.5", "k = 1\nhum_hz = [50, 60]"), "landed inside"),
        (CLEAN + 'time = "discrete"', "landed inside"),
        (CLEAN.replace("-2.5", "2024-01-01"), r"\[parameters\] k: expected a number"),
        (CLEAN.replace("-2.5", "nan"), r"\[parameters\] k: expected a number"),
        (CLEAN.replace("-2.5", "true"), r"\[parameters\] k: expected a number"),
        ("", r"\[dynamics\]"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a." * 400_000 + "a = 1", "dotted parts"),
        pytest.param("#" * 10_000_001, "larger than the limit", id="too large"),
    ],
    ids=lambda value: value if len(value) < 25 else "",
)
def test_a_faulty_file_is_named_with_the_cause(load, text, message):
    with pytest.raises(obsynth.InputError, match=rf"model\.toml.*{message}"):
        load(text)


@pytest.mark.parametrize(
    ("rate", "domain", "message"),
    [
        ("-omgea", "", "[dynamics] omega: 'omgea' is not declared. Did you mean 'omega'?"),
        ("-omega", "omega = [1, -1]", "[domain] omega"),
        ("omega^2", "", "[domain]"),
        ("1/omega", "omega = [-1, 1]", "[dynamics] omega"),
    ],
)
def test_a_faulty_model_writes_no_design(cli, tmp_path, rate, domain, message):
    text = f'[dynamics]\nq = "omega"\nomega = "{rate}"\n[outputs]\ny = "q"\n[domain]\n{domain}\n'
    (tmp_path / "model.toml").write_text(text)
    result = cli("design", "model.toml", "-o", "design.json")
    assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "design.json").exists()
