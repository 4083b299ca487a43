.PHONY: routing-results test-shapes test-agreement

# Rewrites the tables and the plot in docs/routing.md from the traces in ../shared/traces.
routing-results:
	$(GO) test ./internal/sim -count=1 -run TestRecordedTraces -update

# Holds adaptive against epidemic on every generated field shape.
SEEDS ?= 0-19
test-shapes:
	$(GO) test ./internal/sim -count=1 -v -timeout 2h -run WhereverEpidemicDoes -field-seeds $(SEEDS)

# Replays traces through real nodes and the simulator, and compares them. The nodes sync a great deal, so their cards
# are in memory where that is possible. TRACES=hospital,malawi runs others, and BUFFER=2000000 sets the buffers' size.
TRACES ?= valley,rounds,huts
BUFFER ?= 1000000000
test-agreement:
	TMPDIR=$(if $(wildcard /dev/shm),/dev/shm,$(TMPDIR)) $(GO) test -tags agreement -count=1 -v ./test/virtual -timeout 2h \
		-run SimulatorAgrees -agreement $(TRACES) -agreement-buffer $(BUFFER)
