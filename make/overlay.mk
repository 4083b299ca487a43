.PHONY: bench-overlay

# Memory with a thousand edges, and the cost of discovery from 3 to 20 rendezvous, on loopback and in memory.
bench-overlay: build
	$(GO) test -tags bench -run '^$$' -bench ThousandEdges -benchtime 10x ./internal/transport/uplink
	$(GO) test -run '^$$' -bench Discovery -benchtime 200x ./overlay
