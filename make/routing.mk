.PHONY: routing-results

# Rewrites the tables and the plot in docs/routing.md from the traces in ../shared/traces.
routing-results:
	$(GO) test ./internal/sim -count=1 -run TestRecordedTraces -update
