PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: run test lint install wheel-check ablation

run: $(INSTALLED)
	$(BIN)/python evaluate.py estimator=dlomp

test: $(INSTALLED)
	$(BIN)/python -m pytest

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(INSTALLED)
	bash .ci/check_wheel

# Trains each group of the unfolded DL-OMP alone, then every depth, and compares them.
GROUPS := step peak_threshold peak_softness shrink_threshold pairing gain_network
SHORT := $(BIN)/python train.py experiment=short
ablation: $(INSTALLED)
	for alone in step peak shrink pairing gain; do \
	  frozen=$$(printf '%s\n' $(GROUPS) | grep -v "^$$alone" | paste -sd, -); \
	  $(SHORT) "estimator.frozen=[$$frozen]" output_dir=outputs/ablation/$$alone || exit; \
	done
	for layers in 1 2 3 5; do \
	  $(SHORT) estimator.num_layers=$$layers output_dir=outputs/ablation/layers_$$layers || exit; \
	done
	$(BIN)/python evaluate.py 'studies=[ablation,depth]' output_dir=outputs/ablation/results

install: $(INSTALLED)

# In the default editable mode, a script beside a clone called nf_torch would import that folder.
$(INSTALLED): pyproject.toml constraints.txt
	@echo "Installing into .venv; this takes a few minutes."
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --config-settings editable_mode=compat --editable ".[dev]"
	touch $@
