.PHONY: deb deb-test demo test fuzz bench soak chaos lint venv generated clean
.PHONY: debian-packages wheels

BIN := .venv/bin
# Many tests wait for other processes, so there are two workers for each core.
PARALLEL := -n $(shell echo $$((2 * $$(nproc)))) --maxprocesses 8 --dist loadfile --no-loadscope-reorder
# Python compiles a library when it is first imported, and must be allowed to keep the result.
unexport PYTHONDONTWRITEBYTECODE

demo:
	@tools/make-venv
	@$(BIN)/x400milter demo

test:
	@$(MAKE) --no-print-directory --jobs 2 lint
	$(BIN)/pytest $(PARALLEL)

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict x400milter
	$(BIN)/lint-imports

venv: debian-packages wheels
	@tools/make-venv --tests

debian-packages:
	@tools/get-debian-packages

# A head start, while apt is at work.
wheels:
	@tools/make-venv --wheels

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
