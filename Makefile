PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test bench clean

demo: .venv/.examples
	$(BIN)/python examples/demo.py configs/demo.yaml

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: .venv/.bench
	$(BIN)/python -m benchmarks.spots

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra in pyproject.toml.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[$*]"
	touch $@

clean:
	rm -rf .venv out build *.egg-info .mypy_cache .pytest_cache .ruff_cache
