export CGO_ENABLED := 0
# Builds, tests and tools all use this flag, and so share one compilation of each package.
export GOFLAGS := $(strip $(filter-out -trimpath,$(shell go env GOFLAGS 2>/dev/null || true)) -trimpath)

GO      ?= go
PREFIX  ?= /usr/local
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/jims-mesh/jims/internal/base/version.stamped=$(VERSION)
# These libraries are not on a message's path, so they are built for size: without inlining.
COLD    := google.golang.org/protobuf github.com/vishvananda github.com/pelletier github.com/spf13 \
	github.com/klauspost crypto/tls crypto/x509 net/http regexp
# That saves over half a megabyte. Leaving out HTTP/2, which nothing here speaks, saves a third of one.
BUILD   := $(GO) build -tags nethttpomithttp2 $(COLD:%=-gcflags %/...=-l) -ldflags '$(LDFLAGS)'
# The build tags of the suites that need root, other programs or minutes; .golangci.yml lists the same.
TAGS    := field,interop,radio,packaging,browser,soak,bench,release,agreement

.PHONY: build test test-race lint generate install arm clean

build:
	$(BUILD) -o bin/ ./cmd/...

test:
	$(GO) test ./...

test-race:
	CGO_ENABLED=1 $(GO) test -race -timeout 20m ./...

lint: .tools/golangci-lint
	.tools/golangci-lint run
	$(GO) vet -tags $(TAGS) ./...

generate: .tools/msgp
	PATH="$(CURDIR)/.tools:$$PATH" $(GO) generate ./...

# Under sudo, go is seldom on the PATH and would leave root's files in the clone, so what the user built is installed.
install: $(if $(and $(SUDO_USER),$(wildcard bin/jimsd),$(wildcard bin/jims)),,build)
	install -D -m 0755 -t $(DESTDIR)$(PREFIX)/bin bin/jimsd bin/jims

arm:
	GOARCH=arm GOARM=6 $(BUILD) -o bin/armv6/ ./cmd/...
	GOARCH=arm GOARM=7 $(BUILD) -o bin/armv7/ ./cmd/...
	GOARCH=arm64 $(BUILD) -o bin/arm64/ ./cmd/...

clean:
	rm -rf bin dist .tools

.tools/golangci-lint: tools/lint/go.mod
	$(GO) -C tools/lint build -o $(CURDIR)/$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

.tools/msgp: tools/msgp/go.mod
	$(GO) -C tools/msgp build -o $(CURDIR)/$@ github.com/tinylib/msgp

include $(wildcard make/*.mk)
