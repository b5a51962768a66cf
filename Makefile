PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: demo test test-slow test-triton gpu bench clean

demo: .venv/.examples
	$(BIN)/python examples/demo.py configs/demo.yaml

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) -m "not (slow or interpreted or ahead_of_time or cuda)"

test-slow: .venv/.dev
	$(PYTEST) -m slow

# Triton decides when it is imported whether it interprets or compiles, so these are two processes.
test-triton: .venv/.dev .venv/.triton
	TRITON_INTERPRET=1 $(PYTEST) -m interpreted tests/fused/test_triton.py
	$(PYTEST) -m ahead_of_time tests/fused/test_triton.py

gpu: .venv/.dev .venv/.triton
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(PYTEST) -m cuda --timeout 900
	$(MAKE) bench DEVICE=cuda

bench: .venv/.bench
	$(BIN)/python -m benchmarks.workloads --device $(DEVICE)
	$(BIN)/python -m benchmarks.layer --device $(DEVICE)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# One stamp for each extra in pyproject.toml.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[$*]"
	touch $@

clean:
	rm -rf .venv out build *.egg-info .mypy_cache .pytest_cache .ruff_cache
