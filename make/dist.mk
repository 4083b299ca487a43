.PHONY: dist image test-packaging test-boot

DIST   ?= dist
ARCHES ?= armhf arm64 amd64 armv7
# Every file in a package has the time of the last commit, so that two builds of it are the same.
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || echo 1767225600)
export SOURCE_DATE_EPOCH

# armhf is built for ARMv6, as Raspberry Pi OS is, so that a Pi Zero runs it.
GOENV_armhf := GOARCH=arm GOARM=6
GOENV_armv7 := GOARCH=arm GOARM=7
GOENV_arm64 := GOARCH=arm64
GOENV_amd64 := GOARCH=amd64

dist: $(ARCHES:%=stage-%) .tools/nfpm
	rm -f $(DIST)/jims_*.deb $(DIST)/jims_*.tar.gz
	set -e; for arch in $(ARCHES); do cross/arm/pack.sh '$(VERSION)' $$arch bin/stage/$$arch $(DIST); done
	cd $(DIST) && LC_ALL=C sha256sum jims_*.deb jims_*.tar.gz $(ARCHES:%=%/jims*) >SHA256SUMS

stage-%: build
	$(if $(GOENV_$*),,$(error there is no architecture $*; choose from armhf, arm64, amd64 and armv7))
	GOOS=linux $(GOENV_$*) $(BUILD) -o $(DIST)/$*/ ./cmd/...
	cross/arm/stage.sh $(DIST)/$* bin/stage/$*

# The arguments go by way of the environment, where no shell reads them. Only those typed count: WSL, for one, sets NAME.
# Runs take turns, since they share bin/stage.
typed = $(if $(filter command line,$(origin $1)),-$2 "$$$1")
misspelt = $(strip $(foreach lower,base key country name interface out,$(if $(filter command line,$(origin $(lower))),$(lower))))
image:
	$(if $(misspelt),$(error write the names of arguments in capitals, unlike $(misspelt)))
	@$(GO) build -o .tools/ ./cross/arm/mkimage
	@flock Makefile .tools/mkimage $(call typed,BASE,base) $(call typed,KEY,key) $(call typed,COUNTRY,country) $(call typed,NAME,name) \
		$(call typed,INTERFACE,interface) $(call typed,OUT,out)

# Needs root, dpkg, man-db, fdisk, dosfstools, mtools, e2fsprogs and xz-utils.
test-packaging: build
	$(GO) test -tags packaging -count=1 -parallel 3 -timeout 15m -run '$(RUN)' $(TESTFLAGS) ./test/packaging

# Needs those, and qemu-system-arm, cpio and kmod.
test-boot: build .tools/armhf-systemd/vmlinuz
	test/packaging/boot.sh .tools/armhf-systemd

.tools/armhf-systemd/vmlinuz: test/radio/fetch-armhf.sh
	$< $(@D) base-files base-passwd busybox-static coreutils dash grep mount util-linux kmod udev systemd-sysv dbus \
		network-manager wpasupplicant wireless-regdb iw

.tools/nfpm: tools/nfpm/go.mod
	$(GO) -C tools/nfpm build -ldflags '-s -w' -o $(CURDIR)/$@ github.com/goreleaser/nfpm/v2/cmd/nfpm
