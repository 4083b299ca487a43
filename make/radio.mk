.PHONY: test-radio bin/armv6/jims

ARMHF_PACKAGES := busybox-static iproute2 iw wpasupplicant wireless-regdb

# Needs Debian's apt, qemu-system-arm and cpio. RUN=Pattern chooses tests.
test-radio: bin/armv6/jimsd bin/armv6/jims .tools/armhf/vmlinuz
	GOARCH=arm GOARM=6 $(GO) test -c -vet=off -ldflags '-s -w' -tags radio -o bin/armv6/ ./test/radio/guest
	test/radio/boot.sh .tools/armhf bin/armv6 '$(RUN)'

bin/armv6/jims:
	GOARCH=arm GOARM=6 $(BUILD) -o $@ ./cmd/jims

.tools/armhf/vmlinuz: test/radio/fetch-armhf.sh
	$< $(@D) $(ARMHF_PACKAGES)
