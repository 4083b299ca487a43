.PHONY: bench

# Needs what test-field needs, Debian's activemq, and an otherwise idle machine. BENCH=Pattern chooses benchmarks.
bench: build bin/armv6/jimsd
	$(GO) test -tags bench -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 1h ./test/bench
