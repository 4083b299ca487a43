.PHONY: test-gateway

# Needs root, iproute2, nftables, a JDK, and Debian's activemq and rabbitmq-server. RUN=Pattern chooses tests.
test-gateway: build
	$(GO) test -tags interop -count=1 -parallel 2 -timeout 15m -run '$(RUN)' $(TESTFLAGS) ./test/gateway
