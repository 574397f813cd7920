PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint wheel bench

demo: $(VENV)/.installed
	mkdir -p build
	$(BIN)/obsynth compare flexible-joint -o build/flexible-joint.html
	cd build && "$(abspath $(BIN))/python" ../examples/ekf_diverges.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist worksteal

# The repository root is the package, so mypy sees it through a link named obsynth.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && cd "$$folder" && \
	ln -s "$(CURDIR)" obsynth && \
	"$(abspath $(BIN))/mypy" --config-file obsynth/pyproject.toml --strict -p obsynth \
		--exclude '/(tests|benchmarks|examples|build)/'

wheel: $(VENV)/.installed-dev
	bash .ci/check-install "$(abspath $(BIN))/python"

bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
