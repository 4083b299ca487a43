version: "2"
run:
  tests: true
  build-tags: [field, interop, radio, packaging, browser, soak, bench, release]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, misspell, nilerr, unconvert, usestdlibvars, wastedassign]
  settings:
    misspell:
      locale: UK
      mode: restricted
  exclusions:
    generated: lax
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
