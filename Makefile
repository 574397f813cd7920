PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs figures wheel bench

demo: $(VENV)/.installed
	mkdir -p build
	$(BIN)/obsynth compare flexible-joint -o build/flexible-joint.html
	cd build && "$(abspath $(BIN))/python" ../examples/ekf_diverges.py

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto --dist worksteal -rsfE

# The repository root is the package, so mypy sees it through a link named obsynth.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && cd "$$folder" && \
	ln -s "$(CURDIR)" obsynth && \
	"$(abspath $(BIN))/mypy" --config-file obsynth/pyproject.toml --strict -p obsynth \
		--exclude '/(tests|benchmarks|examples|build|docs)/'

# -W makes errors of warnings, which include broken links, anchors and formulas.
docs: $(VENV)/.installed-docs
	rm -rf build/site
	$(BIN)/sphinx-build -q -W -n -E -d build/doctrees docs build/site
	@echo "The manual is at build/site/index.html"

# Runs the commands of the tutorial and the worked examples, and rewrites their output and pictures.
figures: $(VENV)/.installed
	$(BIN)/python docs/_site/transcripts.py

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
