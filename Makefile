# Paths are relative, so that the checkout's own path may hold spaces.
RANKS ?= 2
STACKS ?= openmpi dolfinx-0.10 wheel blas
# The environment's compiler and launcher must be on PATH.
BIN = PATH="$$PWD/.venv/bin:$$PATH" .venv/bin
MPIRUN = $(BIN)/mpirun -n $(RANKS)
RUN = $(MPIRUN) dgstudy run
PYTEST = $(BIN)/pytest
TEST_OPTIONS = -n 2 --dist worksteal
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
	--require-hashes --only-binary :all: --requirement
PIN = $(BIN)/uv pip compile --quiet --system-certs --generate-hashes --only-binary :all: \
	--python-version 3.12 --python-platform x86_64-manylinux_2_34 \
	--custom-compile-command "make pins" $(ARGS)

# Another FEniCSx on these paths would shadow the pinned one.
unexport PYTHONPATH PYTHONHOME

.NOTPARALLEL:
.PHONY: help setup demo test test-long test-stacks fuzz lint experiments bench bench-peers bench-constants \
	bench-adaptivity bench-partitions bench-scaling bench-newton bench-cluster browser-check latex-check \
	container-check slurm-check docs gallery pins clean

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' Makefile
	@echo "STACK=conda, openmpi, dolfinx-0.10 or wheel chooses the FEniCSx; PYTHON=... takes the wheel"
	@echo "on that interpreter. RANKS=... is the number of MPI ranks (default 2)."

setup: ## make or repair .venv; the targets that need it do so themselves
	@bash scripts/setup.sh

demo: setup ## compare CG, SIPG, IIPG and NIPG, into out/poisson
	$(RUN) experiments/poisson.toml --out out/poisson --fresh

test: setup ## run the tests; ARGS=... goes to pytest
	$(PYTEST) $(TEST_OPTIONS) $(ARGS)

test-long: setup ## run the slow tests, some of which download packages
	$(PYTEST) $(TEST_OPTIONS) -m long $(ARGS)

test-stacks: setup ## test on Open MPI, DOLFINx 0.10, the wheel and other BLAS kernels; STACKS=... chooses
	@STACKS="$(STACKS)" bash scripts/test-stacks.sh $(TEST_OPTIONS) $(ARGS)

fuzz: setup ## fuzz the mesh readers and the parsers; ARGS=... goes to checks/fuzz.py
	@$(INSTALL) requirements/fuzz.txt
	$(BIN)/python checks/fuzz.py $(ARGS)

lint: setup ## check style, types and layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy dgstudy
	$(BIN)/lint-imports --no-cache

# No --check: some studies are slow or singular on purpose.
experiments: setup ## run or finish all of experiments/, into out/; ARGS=... goes to dgstudy run
	@trap 'exit 130' INT; failed=; \
	for file in experiments/*.toml experiments/*.py; do \
		printf '\n== %s\n' "$$file"; \
		case $$file in \
			*.toml) $(RUN) "$$file" --out "out/$$(basename "$$file" .toml)" $(ARGS) ;; \
			*.py) $(MPIRUN) python "$$file" ;; \
		esac || failed="$$failed $$file"; \
	done; \
	test -z "$$failed" || { echo "Failed:$$failed" >&2; exit 1; }

# Last on PATH, .venv lends a Python if the system's is too old.
docs: setup ## build the manual into site/; any warning is an error
	@PATH="$$PATH:$$PWD/.venv/bin" bash scripts/setup.sh docs
	.venv-docs/bin/python scripts/build_manual.py

gallery: experiments ## renew the gallery's figures in docs/gallery/
	$(BIN)/python scripts/gallery.py out

bench: setup ## time dgstudy against hand-written loops; BENCH=... chooses the workloads
	$(BIN)/python benchmarks/run.py $(BENCH)

bench-peers: ## install NGSolve in .venv-peers, so that `make bench` times it too
	@bash scripts/setup.sh peers

bench-constants: setup ## time the stability constants
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/constants.py

bench-partitions: setup ## time Voronoi cells against triangles
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/partitions.py

bench-adaptivity: setup ## time estimating, marking and refining against the solve
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/adaptivity.py

bench-scaling: setup ## time the iterative solvers on growing problems
	$(BIN)/python benchmarks/scaling.py

bench-cluster: setup ## measure a large mesh's memory on 4 ranks, and simulate 64 and 1,024; BENCH=memory or schedule
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/cluster.py $(BENCH)

bench-newton: setup ## time a Newton step against a linear solve
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/newton.py

browser-check: setup ## open a report in headless Chromium
	@bash scripts/require.sh "chromium chromium-browser google-chrome" chromium
	$(RUN) experiments/poisson.toml --out out/$@ --fresh
	$(BIN)/python checks/browser.py out/$@

latex-check: setup ## compile a report's tables and figures with pdflatex
	@bash scripts/require.sh pdflatex texlive-latex-recommended
	@kpsewhich booktabs.sty >/dev/null || \
		{ echo "Missing: booktabs.sty. On Debian or Ubuntu: apt-get install texlive-latex-recommended" >&2; exit 1; }
	$(RUN) experiments/poisson.toml --out out/$@ --fresh
	$(BIN)/python checks/latex.py out/$@

container-check: setup ## as root: build the image, run it, reproduce its results; ARGS=... chooses tests
	bash containers/check.sh $(ARGS)

slurm-check: setup ## as root: run the manual's batch script under Debian's Slurm, on one node and on two
	@for need in munged:munge slurmctld:slurmctld slurmd:slurmd sbatch:slurm-client ip:iproute2; do \
		bash scripts/require.sh $${need%:*} $${need#*:} || exit; done
	for nodes in 1 2; do PATH="$$PWD/.venv/bin:$$PATH" \
		unshare --net --uts --ipc --pid --mount-proc --kill-child python checks/slurm.py $$nodes || exit; done

pins: setup ## write the pins again, with micromamba; ARGS=--upgrade takes PyPI's newest versions
	@$(INSTALL) requirements/pins.txt
	$(PIN) pyproject.toml --extra binary -o requirements/runtime.txt
	$(PIN) --group dev -c requirements/runtime.txt -o requirements/dev.txt
	for group in docs fuzz peers pins; do $(PIN) --group $$group -o requirements/$$group.txt || exit; done
	$(BIN)/python scripts/pin-conda.py

clean: ## remove the environments, out/ and what the tools leave behind
	bash scripts/remove.sh .venv .venv-*
	rm -rf out site build dist *.egg-info .dgstudy-cache \
		.hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -rf {} +
