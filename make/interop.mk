.PHONY: test-interop

# Needs Debian's activemq, python3-stomp, nodejs and npm.
test-interop: test/interop/node_modules
	$(GO) test -tags interop -count=1 -timeout 15m ./test/interop

test/interop/node_modules: test/interop/package-lock.json
	cd test/interop && npm ci --no-audit --no-fund
	touch $@
