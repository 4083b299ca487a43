.PHONY: test-field demo

# Needs root, iproute2, nftables, tcpdump, tshark, e2fsprogs and qemu-user. RUN=Pattern chooses tests.
test-field: build bin/armv6/jimsd
	$(GO) test -tags field -count=1 -parallel 4 -timeout 20m -run '$(RUN)' $(TESTFLAGS) ./test/field

.PHONY: bin/armv6/jimsd
bin/armv6/jimsd:
	GOARCH=arm GOARM=6 $(BUILD) -o $@ ./cmd/jimsd

demo: build
	@examples/demo.sh bin
