version: "2"
run:
  tests: true
  build-tags: [field, interop, radio, packaging, browser, soak, bench, release, agreement]
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, forbidigo, lll, misspell, nilerr, unconvert, usestdlibvars, wastedassign]
  settings:
    # Imports point down the table in docs/architecture.md. Each rule lists what a group may use of this module.
    depguard:
      rules:
        top:
          files: ["${base-path}/cmd/**", "${base-path}/node/**", "!$test"]
          deny:
            - {pkg: github.com/jims-mesh/jims/internal/testkit, desc: it is only for tests}
            - {pkg: github.com/jims-mesh/jims/test, desc: it is only for tests}
        api:
          files: ["${base-path}/internal/api/**", "!$test"]
          list-mode: lax
          deny: &module [{pkg: github.com/jims-mesh/jims/, desc: imports point down the table in docs/architecture.md}]
          allow:
            - github.com/jims-mesh/jims/internal/api
            - github.com/jims-mesh/jims/internal/broker
            - github.com/jims-mesh/jims/internal/transport
            - github.com/jims-mesh/jims/internal/mesh
            - github.com/jims-mesh/jims/buffer
            - github.com/jims-mesh/jims/internal/config
            - github.com/jims-mesh/jims/internal/protocol
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/base
        broker:
          files: ["${base-path}/internal/broker/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/mesh
            - github.com/jims-mesh/jims/buffer
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/base
        transport:
          files: ["${base-path}/internal/transport/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/transport
            - github.com/jims-mesh/jims/internal/mesh
            - github.com/jims-mesh/jims/antientropy
            - github.com/jims-mesh/jims/beacon
            - github.com/jims-mesh/jims/internal/config
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/protocol
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/overlay
            - github.com/jims-mesh/jims/internal/base
        mesh:
          files: ["${base-path}/internal/mesh/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/mesh
            - github.com/jims-mesh/jims/antientropy
            - github.com/jims-mesh/jims/buffer
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/sociability
            - github.com/jims-mesh/jims/internal/base
        antientropy:
          files: ["${base-path}/antientropy/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/antientropy/internal
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/internal/base
        buffer:
          files: ["${base-path}/buffer/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/buffer/internal
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/internal/base
        beacon:
          files: ["${base-path}/beacon/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/base
        jms:
          files: ["${base-path}/jms/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/protocol
            - github.com/jims-mesh/jims/internal/base
        sim:
          files: ["${base-path}/internal/sim/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/format
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/sociability
            - github.com/jims-mesh/jims/internal/base
        config:
          files: ["${base-path}/internal/config/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/overlay
            - github.com/jims-mesh/jims/sociability
            - github.com/jims-mesh/jims/internal/base
        format:
          files: ["${base-path}/internal/format/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/internal/base
        protocol:
          files: ["${base-path}/internal/protocol/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/protocol
            - github.com/jims-mesh/jims/internal/base
        message:
          files: ["${base-path}/internal/message/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/message
            - github.com/jims-mesh/jims/internal/base
        overlay:
          files: ["${base-path}/overlay/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/overlay
            - github.com/jims-mesh/jims/internal/base
        routing:
          files: ["${base-path}/internal/routing/**", "${base-path}/sociability/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/routing
            - github.com/jims-mesh/jims/internal/base
        base:
          files: ["${base-path}/internal/base/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/jims-mesh/jims/internal/base
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^buffer\.Entry\.Flags$
          msg: only the buffer changes an entry's state; ask with Is, or use a step from buffer/state.go
    lll:
      line-length: 120
      tab-width: 4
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
