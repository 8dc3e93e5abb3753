.PHONY: demo test fuzz lint venv docs clean

BIN := .venv/bin

demo:
	@tools/make-venv
	@$(BIN)/x400milter demo

test: lint
	$(BIN)/pytest -n auto --dist loadfile

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict x400milter
	$(BIN)/lint-imports

venv:
	@tools/get-debian-packages
	@tools/make-venv --tests

fuzz: venv
	$(BIN)/pip install --quiet --requirement fuzz/requirements.txt
	$(BIN)/python -m fuzz --seconds $(or $(SECONDS),300) $(TARGETS)

docs:
	$(BIN)/python -m x400milter.config.reference > docs/configuration.md

clean:
	rm -rf .venv .cache build dist *.egg-info
