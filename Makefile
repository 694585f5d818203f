PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-browser test-swarm test-kubernetes test-all lint clean

demo: .venv/.lab
	$(BIN)/vsmgw demo --out out/demo $(DEMO_FLAGS)

# The image is built first, so that no test spends its time limit on that.
test: .venv/.dev
	@$(BIN)/vsmgw image build || echo "Without an image, tests that need Docker skip or fail."
	$(BIN)/pytest -n 3 --dist loadgroup -m 'not slow and not swarm and not kubernetes'

# Every test. The suites run in turn, since each wants the whole machine.
test-all:
	$(MAKE) test
	$(MAKE) test-slow
	$(MAKE) test-browser
	$(MAKE) test-swarm
	$(MAKE) test-kubernetes

# The long end-to-end runs.
test-slow: .venv/.dev
	@$(BIN)/vsmgw image build || echo "Without an image, tests that need Docker skip or fail."
	$(BIN)/pytest -n 3 --dist loadgroup -m 'slow and not swarm and not kubernetes and not browser' --timeout 600

# Chromium drops its requests whenever Docker makes a network, so these run by themselves.
test-browser: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadgroup -m browser --timeout 600

# These start Docker engines in privileged containers, so they run only when asked for.
test-swarm: .venv/.dev
	$(BIN)/vsmgw image build
	$(BIN)/pytest -m swarm --timeout 900

# These start a Kubernetes node in such a container. .ci/install-kubernetes installs its programs.
test-kubernetes: .venv/.dev
	@$(BIN)/vsmgw image build || echo "Without an image, tests that need Docker skip or fail."
	$(BIN)/pytest -m kubernetes --timeout 900

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

clean:
	rm -rf .venv out

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "vsmgw needs Python 3.11 or newer; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Hundreds of services start in a run, also where Python is told not to cache bytecode.
.venv/.lab .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	$(BIN)/python -m compileall -q vsmgw meter_emulator loadtests
	@touch $@
