CARGO ?= cargo
PREFIX ?= $(HOME)/.local
METHOD ?= md5
# What install and dist take: release, or debug.
PROFILE ?= release
SECONDS ?= 120

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
BIN := $(TARGET)/debug
PROGRAMS := panalab pac nas aaa
PAC_FILE := lab/pac$(if $(filter md5,$(METHOD)),,-$(METHOD)).toml
HARNESS := scenarios/runner/harness
PYTHON_FOLDERS := $(HARNESS) scenarios/interop scenarios/system scenarios/guest scenarios/bench
VENV := $(TARGET)/python
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
DIST := panalab-$(VERSION)-$(shell uname -s | tr A-Z a-z)-$(shell uname -m)

.PHONY: build debug release demo aaa nas pac certs test scenarios interop guest bench fuzz lint install dist

build debug:
	$(CARGO) build --locked

release:
	$(CARGO) build --locked --release

# The folder that the demos run in. Files that are there already are kept.
lab/ca.pem: | build
	$(BIN)/panalab init lab

demo: lab/ca.pem build
	$(BIN)/panalab run lab/scenarios/md5.toml lab/scenarios/tls.toml

aaa nas: lab/ca.pem build
	$(BIN)/$@ -f lab/$@.toml

pac: lab/ca.pem build
	$(BIN)/pac -f $(PAC_FILE)

certs: lab/ca.pem build
	$(BIN)/panalab certs lab

test: build
	$(CARGO) test --locked --workspace
	$(MAKE) scenarios

scenarios: build
	$(BIN)/panalab run scenarios

$(VENV)/installed: $(HARNESS)/requirements.txt
	python3 -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -r $<
	touch $@

CARD := $(TARGET)/strongswan/card.so
$(CARD): docs/recipes/wifi-calling/build-card
	mkdir -p $(@D) && cd $(@D) && $(abspath $<)

PYTEST = $(VENV)/bin/pytest -c $(HARNESS)/pyproject.toml
interop: build $(VENV)/installed $(CARD)
	$(HARNESS)/isolated $(PYTEST) -n 2 scenarios/interop scenarios/system $(ARGS)
	$(if $(ARGS),,$(MAKE) guest)

# A guest has no network device, so its tests need no namespace around them.
IN_GUEST = GUEST_MEMORY=1024 GUEST_TIMEOUT=900 $(HARNESS)/guest env PANALAB_ISOLATED=1 CARGO_TARGET_DIR=$(TARGET)
guest: build $(VENV)/installed
	GUEST=uml $(IN_GUEST) $(PYTEST) scenarios/guest/test_sctp.py scenarios/guest/test_systemd.py
	GUEST=qemu $(IN_GUEST) $(PYTEST) scenarios/guest/test_radios_and_vlans.py

bench: $(VENV)/installed
	$(CARGO) build --locked $(if $(filter --smoke,$(ARGS)),,--release) --bins --examples
	PYTHONPATH=$(abspath $(HARNESS)) $(HARNESS)/isolated $(VENV)/bin/python -u scenarios/bench/bench.py $(ARGS)

lint: $(VENV)/installed
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked -p panalab-fuzz --features libfuzzer -- -D warnings
	$(CARGO) clippy --locked -p panalab-common -- -D warnings
	$(VENV)/bin/ruff check --no-cache --config $(HARNESS)/pyproject.toml $(PYTHON_FOLDERS)
	$(VENV)/bin/ruff format --no-cache --check --config $(HARNESS)/pyproject.toml $(PYTHON_FOLDERS)
	$(VENV)/bin/mypy --config-file $(HARNESS)/pyproject.toml --cache-dir $(TARGET)/mypy $(addprefix $(HARNESS)/,lab.py ledger.py peers.py) scenarios/bench
	erlc -Wall -Werror +strong_validation $(HARNESS)/eap_peer.erl $(HARNESS)/pcrf_peer.erl
	shellcheck .ci/run $(HARNESS)/isolated $(HARNESS)/guest common/fuzz/run docs/recipes/wifi-calling/build-card

# libFuzzer needs a C++ compiler.
COVERAGE := level=4 inline-8bit-counters pc-table trace-compares
HOST = $(shell rustc --print host-tuple)
fuzz:
	RUSTFLAGS="-Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-,$(COVERAGE))" \
	    $(CARGO) build --locked --profile fuzz --target $(HOST) -p panalab-fuzz --features libfuzzer
	$(HARNESS)/isolated common/fuzz/run $(TARGET)/$(HOST)/fuzz $(SECONDS) $(ARGS)

ROOT = $(DESTDIR)$(PREFIX)
install: $(PROFILE)
	install -D -t "$(ROOT)/bin" $(addprefix $(TARGET)/$(PROFILE)/,$(PROGRAMS))
	install -D -m 644 -t "$(ROOT)/lib/systemd/system" */panalab-*.service
	cd "$(ROOT)" && install -d share/bash-completion/completions share/zsh/site-functions share/fish/vendor_completions.d
	cd "$(ROOT)" && for program in $(PROGRAMS); do \
	    bin/$$program manual share/man/man1 && \
	    bin/$$program completions bash > share/bash-completion/completions/$$program && \
	    bin/$$program completions zsh > share/zsh/site-functions/_$$program && \
	    bin/$$program completions fish > share/fish/vendor_completions.d/$$program.fish || exit; \
	done

dist:
	rm -rf $(TARGET)/$(DIST)
	$(MAKE) install DESTDIR= PREFIX=$(TARGET)/$(DIST)
	strip $(TARGET)/$(DIST)/bin/*
	cp -R README.md LICENSE-APACHE LICENSE-MIT docs $(TARGET)/$(DIST)
	tar -cf - --exclude=runner --exclude=interop --exclude=system --exclude=guest --exclude=bench scenarios common/examples | tar -xf - -C $(TARGET)/$(DIST)
	tar -czf $(TARGET)/$(DIST).tar.gz --owner=0 --group=0 -C $(TARGET) $(DIST)
