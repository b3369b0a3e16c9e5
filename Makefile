PYTHON ?= python3

.PHONY: demo test lint lint-page bench scale clean

demo: .venv/installed
	.venv/bin/ldmingest demo $(ARGS)

# Most tests wait for a daemon, so six workers suit two cores. Without byte code, each would compile everything.
test: .venv-dev/installed
	PYTHONDONTWRITEBYTECODE= .venv-dev/bin/pytest -n 6 $(ARGS)

lint: .venv-dev/installed lint-page
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy
	.venv-dev/bin/lint-imports

lint-page: tests/page/node_modules/installed
	tests/page/node_modules/.bin/eslint --config tests/page/eslint.config.js --max-warnings 0 ldmingest/web/static
	tests/page/node_modules/.bin/tsc --project tests/page

bench: .venv/installed
	.venv/bin/python -m benchmarks.compare $(ARGS)

# The soak takes an hour, unless ARGS has --seconds.
scale: .venv/installed
	.venv/bin/python -m benchmarks.growth
	.venv/bin/python -m benchmarks.soak $(ARGS)

clean:
	rm -rf .venv .venv-dev tests/page/node_modules demo-data

# Two environments, so that the demo does not wait for Py-ART and the other test tools.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --disable-pip-version-check --editable '.[picture]'
	touch $@

.venv-dev/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-dev
	.venv-dev/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

tests/page/node_modules/installed: tests/page/package.json tests/page/package-lock.json
	cd tests/page && npm ci --include=dev --no-audit --no-fund
	touch $@
