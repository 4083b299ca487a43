version: "2"
run:
  tests: true
  build-tags: [field, interop, radio, packaging, browser, soak, bench, release]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, errorlint, forbidigo, misspell, nilerr, unconvert, usestdlibvars, wastedassign]
  settings:
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^buffer\.Entry\.Flags$
          msg: only the buffer changes an entry's state; ask with Is, or use a step from buffer/state.go
    misspell:
      locale: UK
      mode: restricted
  exclusions:
    generated: lax
    presets: [std-error-handling]
    rules:
      - path: ^buffer/
        linters: [forbidigo]
formatters:
  enable: [gofmt]
