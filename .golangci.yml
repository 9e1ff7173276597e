version: "2"
run:
  build-tags: [vm]
linters:
  enable: [bodyclose, copyloopvar, errorlint, gocritic, misspell, nilerr, nolintlint, revive, unconvert, wastedassign]
  settings:
    misspell:
      ignore-rules: [ect] # ECN-capable transport
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # A test's clean-up may ignore errors; what it checks, it checks explicitly.
      - path: _test\.go
        linters: [errcheck]
        text: Close|RemoveAll
