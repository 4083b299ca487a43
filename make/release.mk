.PHONY: test-release

# Checks this tree against every release. Needs root, iproute2, nftables and the git history.
# RUN=Pattern chooses tests.
test-release: build .tools/apidiff
	$(GO) test -tags release -count=1 -parallel 4 -timeout 15m -run '$(RUN)' $(TESTFLAGS) ./test/release

.tools/apidiff: tools/apidiff/go.mod
	$(GO) -C tools/apidiff build -o $(CURDIR)/$@ golang.org/x/exp/cmd/apidiff
