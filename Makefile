PYTHON ?= python3
VENV ?= .venv
DEV_VENV ?= $(VENV)-dev
DOCS_VENV ?= $(VENV)-docs
OLDEST_VENV ?= $(VENV)-oldest
TEST_PROGRAMS ?= $(abspath $(DEV_VENV))/programs
PYTEST = TEST_PROGRAMS="$(TEST_PROGRAMS)" $(DEV_VENV)/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-system test-slow test-statistical smoke lint wheel docs figures benchmark studies

demo: $(VENV)/.installed
	$(VENV)/bin/jaxdpro run configs/birthweight.toml --report output/birthweight.html
	@echo "The report is output/birthweight.html" >&2

test: $(DEV_VENV)/.installed
	$(PYTEST) -m "not (slow or system or statistical)"

test-system: $(DEV_VENV)/.installed
	$(PYTEST) -m "system and not statistical"

test-slow: $(DEV_VENV)/.installed
	$(PYTEST) -m "slow and not (system or statistical)"

test-statistical: $(DEV_VENV)/.installed
	$(PYTEST) -m statistical

smoke: $(OLDEST_VENV)/.installed
	$(OLDEST_VENV)/bin/pytest tests/test_smoke.py tests/data/test_values.py tests/adapters/test_lifelines.py

lint: $(DEV_VENV)/.installed
	$(DEV_VENV)/bin/ruff check .
	$(DEV_VENV)/bin/ruff format --check .
	$(DEV_VENV)/bin/mypy

wheel: $(DEV_VENV)/.installed
	$(DEV_VENV)/bin/python tools/check_wheel.py

docs: $(DOCS_VENV)/.installed
	$(DOCS_VENV)/bin/mkdocs build --strict
	@echo "The manual is site/index.html" >&2

figures: $(DEV_VENV)/.installed
	$(DEV_VENV)/bin/python tools/figures.py

benchmark: $(DEV_VENV)/.installed
	$(DEV_VENV)/bin/python -m benchmarks.speed
	$(DEV_VENV)/bin/python -m benchmarks.batches
	$(DEV_VENV)/bin/python -m benchmarks.prototyping edits
	$(DEV_VENV)/bin/python -m benchmarks.prototyping compiled
	$(DEV_VENV)/bin/python -m benchmarks.distributions speed 999
	$(DEV_VENV)/bin/python -m benchmarks.families cost 7
	$(DEV_VENV)/bin/python -m benchmarks.panels million
	$(DEV_VENV)/bin/python -m benchmarks.confidence cost
	$(DEV_VENV)/bin/python -m benchmarks.equivalence cost

studies: $(DEV_VENV)/.installed
	$(DEV_VENV)/bin/jaxdpro run configs/size.toml --report output/size.html
	$(DEV_VENV)/bin/jaxdpro run configs/power.toml --report output/power.html
	for study in diagnosis link single_index coverage real sources; do \
		$(DEV_VENV)/bin/python -m benchmarks.studies $$study || exit 1; done
	for study in 'accuracy 200' 'true_models 500' predictions; do \
		$(DEV_VENV)/bin/python -m benchmarks.misfit $$study || exit 1; done
	for study in 'size 600' 'power 300' 'exact 100'; do \
		$(DEV_VENV)/bin/python -m benchmarks.approximation $$study || exit 1; done
	for study in size 'approximate 20' 'rare 400' hard; do \
		$(DEV_VENV)/bin/python -m benchmarks.real $$study || exit 1; done
	for study in 'gain 100' 'loss 200' 'small 500'; do \
		$(DEV_VENV)/bin/python -m benchmarks.families $$study || exit 1; done
	for study in size 'power 200' 'approximate 200'; do \
		$(DEV_VENV)/bin/python -m benchmarks.panels $$study || exit 1; done
	for study in offsets 'searches 200' moments subpopulations; do \
		$(DEV_VENV)/bin/python -m benchmarks.conditioning $$study || exit 1; done
	for study in cox smoothers power; do \
		$(DEV_VENV)/bin/python -m benchmarks.samples $$study || exit 1; done
	for study in size power cost; do \
		$(DEV_VENV)/bin/python -m benchmarks.mixed $$study || exit 1; done
	for study in size power refinement; do \
		$(DEV_VENV)/bin/python -m benchmarks.splines $$study || exit 1; done
	$(DEV_VENV)/bin/python -m benchmarks.intervals
	$(DEV_VENV)/bin/python -m benchmarks.dependence
	$(DEV_VENV)/bin/python -m benchmarks.arcsine
	$(DEV_VENV)/bin/python -m benchmarks.refinement
	for study in coverage cohorts dependence; do \
		$(DEV_VENV)/bin/python -m benchmarks.effects $$study || exit 1; done
	for study in 'coverage 200' 'margin 200'; do \
		$(DEV_VENV)/bin/python -m benchmarks.shift $$study || exit 1; done
	for study in coverage 'needed 60' 'large 30'; do \
		$(DEV_VENV)/bin/python -m benchmarks.equivalence $$study || exit 1; done
	$(DEV_VENV)/bin/python -m benchmarks.trends 300
	for study in 'coverage 500' 'sets 100' card; do \
		$(DEV_VENV)/bin/python -m benchmarks.confidence $$study || exit 1; done
	for study in linear weak others estimators tests thresholds; do \
		$(DEV_VENV)/bin/python -m benchmarks.moments $$study || exit 1; done
	for study in spec_test 'diagnose 500' single; do \
		$(DEV_VENV)/bin/python -m benchmarks.systems $$study || exit 1; done
	for study in size edges 'power 500' 'diagnosis 1000' 'approximation 200'; do \
		$(DEV_VENV)/bin/python -m benchmarks.distributions $$study || exit 1; done

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(DEV_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(DEV_VENV)
	$(DEV_VENV)/bin/pip install --quiet --editable ".[dev]"
	touch $@

$(DOCS_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(DOCS_VENV)
	$(DOCS_VENV)/bin/pip install --quiet --editable ".[docs]"
	touch $@

$(OLDEST_VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST_VENV)
	$(PYTHON) tools/lower_bounds.py > $(OLDEST_VENV)/pins.txt
	$(OLDEST_VENV)/bin/pip install --quiet --requirement $(OLDEST_VENV)/pins.txt --editable ".[lifelines]" pytest polars
	touch $@
