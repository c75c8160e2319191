# Every target builds what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test lint figures benchmark

demo: $(VENV)/demo.installed
	$(RUN) examples/diabetes.py

test: $(VENV)/test.installed
	$(RUN) -m pytest -n 2 -q

lint: $(VENV)/dev.installed
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo
	$(RUN) .ci/circles.py

figures: $(VENV)/demo.installed $(VENV)/plot.installed $(VENV)/arviz.installed
	$(RUN) -m benchmarks.paper_figures
	$(RUN) -m benchmarks.page_figures

benchmark: $(VENV)/benchmark.installed
	$(RUN) -m benchmarks.checked $(POSTERIORDB) $(ARGS)

# torch goes in first and alone, so that pip takes the pinned build and no other.
$(VENV)/torch.installed: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install -q $(shell grep '^torch==' constraints.txt)
	touch $@

$(VENV)/%.installed: $(VENV)/torch.installed setup.cfg
	$(RUN) -m pip install -q -c constraints.txt -e ".[$*]"
	touch $@
