import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from c_programs import STRICT, output_of
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session", autouse=True)
def _own_compile_cache(tmp_path_factory):
    """One for this run, which its workers share."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("OBSYNTH_CACHE", str(base / "compiled"))


@pytest.fixture(scope="module", autouse=True)
def _quick_compiles(request):
    """Optimising takes longer than most tests' runs. A module may ask for it with OPTIMISED."""
    from obsynth.codegen.c import cache

    with pytest.MonkeyPatch.context() as patch:
        if not getattr(request.module, "OPTIMISED", False):
            patch.setattr(cache, "_EFFORT", ())
        yield


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def recordings():
    folder = Path(os.environ.get("OBSYNTH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the measured recordings are not distributed; point OBSYNTH_DATA at them")
    return folder


@pytest.fixture(scope="session")
def designed():
    """designed("battery", decay=0.01): a catalogue model's design, made once for all tests."""
    import obsynth

    made = {}

    def get(name, **options):
        key = repr((name, sorted(options.items())))
        if key not in made:
            made[key] = obsynth.design(obsynth.load_model(name), **options)
        return made[key]

    return get


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    from obsynth.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        capsys.readouterr()
        words = [str(word) for word in words]
        result = subprocess.CompletedProcess([sys.executable], main(words), *capsys.readouterr())
        result.data = json.loads(result.stdout) if "--json" in words else None
        return result

    return run


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """build(sources...) is the path of a program, with the sanitizers where they work."""
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    folder = tmp_path_factory.mktemp("programs")
    (folder / "empty.c").write_text("int main(void) { return 0; }\n")
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    try:
        output_of("cc", *flags, "empty.c", cwd=folder)
        output_of(folder / "a.out")
    except AssertionError:
        flags = []

    def built(*sources):
        output_of("cc", *STRICT, *flags, *sources, "-lm", "-o", folder / "program")
        return folder / "program"

    return built
