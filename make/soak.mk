.PHONY: test-chaos soak fuzz

FUZZTIME ?= 5m

test-chaos:
	$(GO) test -count=1 ./test/virtual -timeout 25m -run Chaos -seeds 50

# Needs root for the power cuts, and about two hours.
soak: build
	JIMS_POWER_CUTS=250 $(GO) test -tags field -count=1 -timeout 2h -v -run PowerCuts ./test/field
	$(GO) test -count=1 -timeout 12h ./test/virtual -run Chaos -seeds 2000

# Go keeps each input that fails under the package's testdata/fuzz, where it runs as a test from then on.
fuzz:
	@set -e; grep -rE --include='*_test.go' -o '^func Fuzz\w+' . | sed 's|/[^/]*:func | |' | sort | while read -r package target; do \
		echo "== $$package $$target"; \
		$(GO) test $$package -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 10s; \
	done
