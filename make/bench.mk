.PHONY: bench bench-release profile

# Needs what test-field needs, Debian's activemq, gcc, and an otherwise idle machine. BENCH=Pattern chooses benchmarks.
bench: build bin/armv6/jimsd
	$(GO) test -tags bench -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 2h ./test/bench

# Runs the benchmarks of the last release and of this tree by turns, ROUNDS times, and compares them.
RELEASE ?= 42311f2
bench-release:
	test/bench/against.sh '$(RELEASE)' '$(or $(ROUNDS),1)' '$(or $(BENCH),.)'

# Leaves processor profiles of the benchmarks that take them in bin/profiles, for `go tool pprof`.
profile:
	mkdir -p bin/profiles
	JIMS_PROFILE='$(CURDIR)/bin/profiles' $(MAKE) bench BUILD='$(GO) build -tags nethttpomithttp2,bench' BENCH='$(or $(BENCH),Growth)'
