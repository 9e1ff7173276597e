version: "2"
run:
  build-tags: [vm]
linters:
  enable: [bodyclose, copyloopvar, depguard, errorlint, gocritic, misspell, nilerr, nolintlint, revive, unconvert, wastedassign]
  settings:
    depguard: # imports point down the table in docs/architecture.md
      rules:
        internal:
          files: ["${base-path}/internal/**", "!$test"]
          deny:
            - {pkg: "github.com/weir-router/weir/config", desc: internal packages are below this}
            - {pkg: "github.com/weir-router/weir/dataplane", desc: internal packages are below this}
            - {pkg: "github.com/weir-router/weir/testbed", desc: internal packages are below this}
            - {pkg: "github.com/weir-router/weir/perf", desc: internal packages are below this}
        datapath:
          files: ["**/internal/datapath/**", "!$test"]
          deny:
            - {pkg: "github.com/weir-router/weir/internal/port/", desc: workers know only package port and their CPUs}
            - {pkg: "github.com/weir-router/weir/internal/control", desc: workers know only package port and their CPUs}
            - {pkg: "github.com/weir-router/weir/status", desc: workers know only package port and their CPUs}
            - {pkg: "github.com/weir-router/weir/internal/linux/netdev", desc: workers know only package port and their CPUs}
            - {pkg: "github.com/weir-router/weir/internal/linux/routesync", desc: workers know only package port and their CPUs}
        port:
          files: ["**/internal/port/**", "!$test"]
          deny:
            - {pkg: "github.com/weir-router/weir/internal/datapath", desc: drivers know nothing of the engine}
            - {pkg: "github.com/weir-router/weir/internal/control", desc: drivers know nothing of the engine}
        linux:
          files: ["**/internal/linux/**", "!**/internal/linux/routesync/**", "!$test"]
          deny:
            - {pkg: "github.com/weir-router/weir/internal/datapath", desc: only routesync may import this}
            - {pkg: "github.com/weir-router/weir/internal/port", desc: only routesync may import this}
        base:
          files: ["**/internal/packet/**", "**/internal/decision/**", "**/internal/text/**", "${base-path}/aqm/**", "${base-path}/ring/**", "${base-path}/spec/**", "${base-path}/status/**", "!$test"]
          deny:
            - {pkg: "github.com/weir-router/weir/internal/datapath", desc: the base is below this}
            - {pkg: "github.com/weir-router/weir/internal/port", desc: the base is below this}
            - {pkg: "github.com/weir-router/weir/internal/linux", desc: the base is below this}
            - {pkg: "github.com/weir-router/weir/internal/control", desc: the base is below this}
            - {pkg: "github.com/weir-router/weir/config", desc: the base is below this}
            - {pkg: "github.com/weir-router/weir/dataplane", desc: the base is below this}
    misspell:
      ignore-rules: [ect, prefered] # ECN-capable transport; a word in a sysctl of Linux
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # A test's clean-up may ignore errors; what it checks, it checks explicitly.
      - path: _test\.go
        linters: [errcheck]
        text: Close|RemoveAll
