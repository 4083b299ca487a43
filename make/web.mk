.PHONY: test-browser screenshots demo-live

# Both need Debian's chromium.
test-browser: build
	$(GO) test -tags browser -count=1 ./test/browser

screenshots: build
	$(GO) test -tags browser,bench -count=1 -run Screenshots ./test/browser

demo-live: build
	@examples/demo-live.sh bin
