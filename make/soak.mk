.PHONY: test-chaos test-season soak fuzz

FUZZTIME ?= 5m

test-chaos:
	$(GO) test -count=1 ./test/virtual -timeout 25m -run Chaos -seeds 50

# Thirty nodes sync a great deal, so their cards are in memory where that is possible. SEASONS=N runs more.
SEASONS ?= 3
test-season:
	TMPDIR=$(if $(wildcard /dev/shm),/dev/shm,$(TMPDIR)) $(GO) test -count=1 -v ./test/virtual -timeout 12h -run Season -seasons $(SEASONS)

# Needs root for the power cuts, and about three hours.
soak: build
	JIMS_POWER_CUTS=250 $(GO) test -tags field -count=1 -timeout 2h -v -run PowerCuts ./test/field
	$(GO) test -count=1 -timeout 12h ./test/virtual -run Chaos -seeds 2000
	$(MAKE) test-season SEASONS=100

# Go keeps each input that fails under the package's testdata/fuzz, where it runs as a test from then on.
fuzz:
	@set -e; grep -rE --include='*_test.go' -o '^func Fuzz\w+' . | sed 's|/[^/]*:func | |' | sort | while read -r package target; do \
		echo "== $$package $$target"; \
		$(GO) test $$package -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 10s; \
	done
