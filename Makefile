BIN := .venv/bin
UV := .uv/bin/uv
INSTALL := $(UV) pip install --quiet --python .venv --editable . \
	--constraints constraints.txt --build-constraints constraints.txt
NATIVE_SOURCES := $(shell find sidefill/native -name '*.py' -o -name '*.pyx' -o -name '*.pxd' -o -name '*.h')
INSTALL_INPUTS := pyproject.toml constraints.txt hatch_build.py $(NATIVE_SOURCES)
# Idle BLAS threads spin, which would take the cores from other tests. Tests start hundreds of
# processes, which need cached bytecode.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= \
	$(BIN)/pytest --dist loadgroup --no-loadscope-reorder

.PHONY: demo serve lint check test regression benchmark-tools pins

demo: .venv/.installed
	$(BIN)/python examples/demo.py demo-output

serve: .venv/.installed
	$(BIN)/sidefill serve

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint
	$(PYTEST) -n 2 -m 'not slow'

# A service test waits for about half of its time, hence more workers than cores.
test: lint
	$(PYTEST) -n 3

regression: .venv/.installed-dev
	$(BIN)/python -m benchmarks regression

benchmark-tools: .venv/.installed-benchmarks

pins: | $(UV)
	$(UV) pip compile --quiet --upgrade --universal --no-annotate pyproject.toml --all-extras \
		--group build --group benchmarks --custom-compile-command 'make pins' -o constraints.txt

# Any python3 can install uv. It runs outside the checkout, where pyenv ignores .python-version.
$(UV):
	cd / && python3 -m venv "$(CURDIR)/.uv"
	.uv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt uv

.venv/pyvenv.cfg: .python-version | $(UV)
	$(UV) venv --quiet --clear .venv

.venv/.installed: $(INSTALL_INPUTS) .venv/pyvenv.cfg
	$(INSTALL)
	touch $@

# The stem is a dependency group. Tests start hundreds of processes, hence the bytecode.
.venv/.installed-%: $(INSTALL_INPUTS) .venv/pyvenv.cfg
	$(INSTALL) --requirements pyproject.toml --all-extras --group $* --compile-bytecode
	touch $@ .venv/.installed
