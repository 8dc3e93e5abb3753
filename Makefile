.PHONY: deb deb-test demo test fuzz bench soak chaos lint venv generated clean

BIN := .venv/bin
PARALLEL := -n auto --dist loadfile --no-loadscope-reorder

demo:
	@tools/make-venv
	@$(BIN)/x400milter demo

test: lint
	$(BIN)/pytest $(PARALLEL)
	PYTEST_ADDOPTS="$(PARALLEL)" tools/test-lowest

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

bench: venv
	$(BIN)/python -m benchmarks $(ONLY)

soak: venv
	$(BIN)/python -m benchmarks.soak

chaos: venv
	$(BIN)/python -m chaos --seconds $(or $(SECONDS),400) --seed $(or $(SEED),2156)
	$(BIN)/python -m chaos --postgresql --seconds $(or $(SECONDS),200) --seed $(or $(SEED),2156)

deb:
	packaging/build-deb

deb-test: deb
	packaging/test-deb

generated:
	$(BIN)/python -m x400milter.asn1.parse_trees > x400milter/asn1/modules/parsed.txt
	$(BIN)/python -m x400milter.config.reference > docs/configuration.md

clean:
	rm -rf .venv .cache build dist *.egg-info
