PYTHON ?= python3
# agd's own solver needs Python 3.12. With pyenv, any installed 3.12 is found.
PYTHON_AGD ?= PYENV_VERSION=$$(pyenv whence python3.12 2>/dev/null | tail -n 1) python3.12
SPLIT ?= val
BIN := .venv/bin
AGD := .venv-agd/bin
# pip compiles nothing, so with this set each process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint shapes gallery finetune ablation bench compare-solvers check-install

demo: .venv/.dev
	$(BIN)/python -m examples.demo

test: lint
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

shapes: .venv/.dev
	$(BIN)/python train/fit.py --config configs/shapes.yaml

gallery: .venv/.dev
	$(BIN)/python -m examples.gallery

finetune: .venv/.dev
	$(BIN)/python -m benchmarks.finetune --split $(SPLIT)

ablation: .venv/.bench
	$(BIN)/python -m benchmarks.training --split $(SPLIT)
	$(BIN)/python -m benchmarks.ablation --split $(SPLIT)
	$(BIN)/python -m benchmarks.scans --split $(SPLIT)
	$(BIN)/python -m benchmarks.shipped --split $(SPLIT)
	$(BIN)/python -m benchmarks.rough_masks --split $(SPLIT)
	$(BIN)/python -m benchmarks.good_masks --split $(SPLIT)
	$(BIN)/python -m benchmarks.tracing --split $(SPLIT)
	$(BIN)/python -m benchmarks.large_images --split $(SPLIT)

bench: .venv/.bench .venv-agd/.ready
	OMP_NUM_THREADS=1 $(AGD)/python -m benchmarks.solver_speed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.prediction
	$(BIN)/python -m benchmarks.folders
	$(BIN)/python -m benchmarks.instances
	$(BIN)/python -m benchmarks.training_cost

compare-solvers: .venv-agd/.ready
	$(AGD)/python -m benchmarks.compare_solvers

check-install: .venv/.dev
	$(BIN)/python tests/check_install.py

.venv/.dev: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile -c constraints.txt -e '.[dev]'
	touch $@

.venv/.bench: .venv/.dev
	$(BIN)/pip install -q -c constraints.txt -e '.[bench]'
	touch $@

.venv-agd/.ready:
	$(PYTHON_AGD) -m venv .venv-agd
	$(AGD)/pip install -q numpy scipy numba scikit-image agd hfmpy
	touch $@
