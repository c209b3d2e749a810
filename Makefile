PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MINIMUM := .venv-minimum
PIP_INSTALL = $(BIN)/python -m pip install -q --disable-pip-version-check $(PINS:%=-c %)
export PATH := $(PATH):/usr/sbin:/sbin

# Debian packages. An entry is left alone when it is already installed.
BUILD_PACKAGES := build-essential
TEST_PACKAGES := $(BUILD_PACKAGES) iproute2 iperf3 iputils-ping nftables ethtool tcpdump tmux \
	iptables musl-tools chromium tshark clang libclang-rt-dev
SLOW_PACKAGES := debootstrap systemd systemd-container podman runc ansible-core openssh-client \
	prometheus procps
BENCH_PACKAGES := iproute2 iperf3 iputils-ping openvpn wireguard-go wireguard-tools
LINK_BENCH_PACKAGES := iproute2 iperf3 iputils-ping mptcpize

# Only a distribution's own Python comes without its headers and venv module.
PYTHON_PACKAGES = $(shell $(PYTHON) -c 'import ensurepip, os, sysconfig; \
	os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null \
	|| echo python3-dev python3-venv)

SOURCES := $(wildcard mpathd/engine/src/*.c mpathd/engine/src/binding/*.c)
HEADERS := $(wildcard mpathd/engine/src/*.h mpathd/engine/src/binding/*.h)
ENGINE := mpathd/engine/_engine.abi3.so
SANITIZED := build/sanitized/_engine.abi3.so
EMULATOR_SOURCES := $(wildcard mpathd/lab/emulator/src/*.[ch])
EMULATOR := mpathd/lab/emulator/_emulator.abi3.so
SANITIZED_EMULATOR := build/sanitized/_emulator.abi3.so
INCLUDE = $(shell $(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')

define install-packages
@command -v dpkg-query >/dev/null || { echo "No apt here; assuming you have: $(1)"; exit 0; }; \
missing=; for package in $(1); do \
	dpkg-query -W -f '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' \
		|| missing="$$missing $$package"; \
done; \
[ -n "$$missing" ] || exit 0; \
sudo=; [ "$$(id -u)" = 0 ] || sudo=sudo; \
echo "Installing$$missing"; \
$$sudo apt-get update -q; \
$$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $$missing
endef

.PHONY: venv dev demo papers bench bench-scale test test-live test-virtual test-slow fuzz
.PHONY: bench-links bench-routes bench-studies bench-virtual test-minimum chaos lint sanitize clean
.NOTPARALLEL:
.DELETE_ON_ERROR:

venv: $(VENV)/.installed $(ENGINE) $(EMULATOR)

dev: venv $(VENV)/.dev
	$(call install-packages,$(TEST_PACKAGES))

demo: venv
	$(BIN)/mpathd lab run abilene --controller ospf,pool
	$(BIN)/mpathd lab run detour --controller ospf,pool

papers: venv
	$(BIN)/python testbed/benchmarks/papers.py $(ARGS)

# A benchmark that misses a target fails, but only after the others have run.
bench: venv
	$(call install-packages,$(BENCH_PACKAGES))
	status=0; $(BIN)/python testbed/benchmarks/tunnels.py $(ARGS) || status=$$?; \
	[ $$status -gt 1 ] || $(BIN)/python testbed/benchmarks/shaper.py || status=$$?; exit $$status

bench-links: venv
	$(call install-packages,$(LINK_BENCH_PACKAGES))
	$(BIN)/python testbed/benchmarks/bonding.py $(ARGS)

bench-routes: venv
	$(PIP_INSTALL) -e '.[bench]'
	OMP_NUM_THREADS=1 $(BIN)/python testbed/benchmarks/routes.py $(ARGS)

bench-studies: dev
	$(BIN)/python testbed/benchmarks/studies.py $(ARGS)

bench-virtual: dev
	PYTHONPATH=tests/support:testbed/benchmarks $(BIN)/python tests/virtual/benchmark.py

bench-scale: dev
	status=0; for name in cost lab_scale sim_scale routing_scale; do \
		$(BIN)/python testbed/benchmarks/$$name.py || status=$$?; \
	done; exit $$status

# Live tests mostly wait, so the rest runs beside them, at a priority that leaves them the CPU.
# They start hundreds of daemons, none of which should have to compile the source again.
test: dev
	$(BIN)/python -m compileall -q mpathd testbed/benchmarks
	nice -n 19 $(MAKE) -k lint sanitize test-virtual >$(VENV)/checks.log 2>&1 & checks=$$!; \
	status=0; $(MAKE) test-live || status=1; wait $$checks || status=1; \
	cat $(VENV)/checks.log; exit $$status

test-live: dev
	$(BIN)/python -m pytest -n 3 --dist loadfile -m 'not long' tests/live

# `sanitize` runs the tests of the C code.
test-virtual: dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile -m 'not long' \
		--ignore tests/live --ignore tests/engine --ignore tests/emulator

# Long live tests measure rates, so they run one at a time.
test-slow: dev
	$(call install-packages,$(SLOW_PACKAGES))
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 -m long --ignore tests/live
	$(BIN)/python -m pytest -m long tests/live
	$(BIN)/python -m pytest tests/slow

test-minimum: $(MINIMUM)/pins.txt
	$(MAKE) test VENV=$(MINIMUM) PINS=$<

chaos: dev
	$(BIN)/python testbed/benchmarks/chaos.py $(ARGS)

fuzz: dev
	$(PIP_INSTALL) -e '.[fuzz]'
	$(BIN)/python tests/fuzz/run.py $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy mpathd
	$(BIN)/mypy testbed/benchmarks tools
	$(BIN)/lint-imports
	$(BIN)/python tools/check_stages.py

# Python does not free everything at exit, so leak reports would be about the interpreter.
sanitize: dev $(SANITIZED) $(SANITIZED_EMULATOR)
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so)" ASAN_OPTIONS=detect_leaks=0 \
	MPATHD_TEST_BUILDS="$(CURDIR)/$(dir $(SANITIZED))" \
	$(BIN)/python -m pytest --capture=sys tests/engine tests/emulator

clean:
	rm -rf build dist mpathd.egg-info $(ENGINE) $(EMULATOR)

$(MINIMUM)/pins.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) -c 'import sys, tomllib; \
		print("\n".join(tomllib.load(sys.stdin.buffer)["project"]["dependencies"]).replace(">=", "=="))' \
		<$< >$@

$(VENV)/.installed: pyproject.toml setup.py
	$(call install-packages,$(BUILD_PACKAGES) $(PYTHON_PACKAGES))
	$(PYTHON) -m venv $(VENV)
	$(PIP_INSTALL) -e .
	touch $@

# Installing `.[dev]` would compile the C modules a second time.
$(VENV)/.dev: $(VENV)/.installed
	$(PIP_INSTALL) $$($(PYTHON) -c 'import sys, tomllib; \
		print(*tomllib.load(sys.stdin.buffer)["project"]["optional-dependencies"]["dev"])' <pyproject.toml)
	touch $@

$(ENGINE): $(SOURCES) $(HEADERS)
$(EMULATOR): $(EMULATOR_SOURCES)
$(ENGINE) $(EMULATOR): | $(VENV)/.installed
	$(PIP_INSTALL) --no-deps -e .
	touch -c $@

$(SANITIZED): $(SOURCES) $(HEADERS)
$(SANITIZED_EMULATOR): $(EMULATOR_SOURCES)
$(SANITIZED) $(SANITIZED_EMULATOR): Makefile | $(VENV)/.installed
	mkdir -p $(@D)
	gcc -shared -fPIC -O1 -g -std=gnu11 -Wall -Wextra -fvisibility=hidden -pthread \
		-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer \
		-DPy_LIMITED_API=0x030B0000 -isystem "$(INCLUDE)" $(filter %.c,$^) -lm -ldl -o $@
