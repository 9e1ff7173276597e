VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
PREFIX  ?= /usr/local
OUT     ?= results/papers

LINT      := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM      := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
BUILD     := CGO_ENABLED=0 go build -trimpath -pgo auto -ldflags "-X github.com/weir-router/weir/internal/build.version=$(VERSION)"
# Each set of build flags compiles the whole module again, so the checks share one.
# Vetting is lint's job.
TEST      := go test -count 1 -pgo off -vet off
PROFILE   := cmd/router/default.pgo
TEST_TOOLS := iproute2 iperf3 iputils-ping iputils-tracepath traceroute ethtool nftables iptables bird2 tcpdump tmux chromium prometheus

.PHONY: build demo test test-quiet lint fuzz bench bench-peers profile papers soak test-vm test-vm-short test-arm64 install files package clean

build:
	$(BUILD) -o bin/router ./cmd/router

demo: build
	bin/router demo

# The packages that start goroutines, in their code or their tests, and those that share tables with them.
# In e2e and testbed most tests would take minutes under the race detector, so a few are chosen below.
THREADED = $(filter-out ./e2e% ./testbed/,$(sort $(dir $(shell grep -rlE --include '*.go' '^\s+go \w|\.Go\b' .)))) \
	./internal/datapath/forward ./internal/datapath/punt ./internal/port/...

# The tests in e2e mostly wait, so many run at once. A test whose tool is missing is
# skipped, except in CI. What has threads runs again under the race detector.
test:
	-@scripts/need.sh $(TEST_TOOLS)
	$(TEST) $$(go list ./... | grep -v /e2e)
	$(TEST) -parallel 8 -timeout 15m ./e2e
ifneq ($(shell command -v gcc cc),)
	$(TEST) -race $(THREADED)
	$(TEST) -race ./testbed -run AnyCores
	$(TEST) -race -parallel 8 ./e2e -run 'FaultsUnderLoad/xdp/route|LiveChanges|RoutesAreFollowed|SetAndReload|ManyQueuesOnTwoWorkers|HostsAreToldApart|ReloadsLoseNothing$$'
else
	@echo "The race detector needs a C compiler, so it was not run."
endif

# Rates and delays of real TCP, which hold only on an idle machine.
test-quiet:
	$(TEST) -parallel 2 -timeout 15m ./e2e -run Quiet -v -quiet

# With the profile on, these would compile every package a second time.
lint: export GOFLAGS += -pgo=off
lint:
	@test -z "$$(gofmt -l .)" || { echo "Run gofmt -w on:"; gofmt -l .; exit 1; }
	go vet -tags vm ./...
	go run $(LINT) run

fuzz:
	go test ./internal/packet -run NONE -fuzz FuzzPacket -fuzztime 30s
	go test ./internal/datapath/forward -run NONE -fuzz FuzzForward -fuzztime 30s
	go test ./cmd/router/internal/pcap -run NONE -fuzz FuzzReader -fuzztime 30s
	go test ./internal/subscriber -run NONE -fuzz FuzzFiles -fuzztime 30s -fuzzminimizetime 5x

# The output suits benchstat. The last two need root, and are skipped without it.
bench: build
	CGO_ENABLED=0 go test -p 1 -trimpath ./perf ./cmd/router/internal/replay -run NONE -pgo $(CURDIR)/$(PROFILE) -bench 'Ring|Decision|Lookup|Pipeline|Congested/workers=1/(circuits|flows)|Replay' -benchtime 0.3s -count 6
	CGO_ENABLED=0 go test -trimpath ./perf -run NONE -pgo $(PROFILE) -bench FullTable -benchtime 5x
	WEIR_BINARY=$(CURDIR)/bin/router go test ./e2e -run NONE -bench 'CPU|ManyQueues' -benchtime 1x -count 3

# ONLY=congested runs only that part. Several parts have commas between them.
bench-peers: build
	@scripts/need.sh dpdk-dev libdpdk-dev librte-net-af-xdp23 librte-mempool-stack23 gcc pkgconf
	gcc $$(pkg-config --cflags libdpdk) -O3 -march=native -Wall -DALLOW_EXPERIMENTAL_API -o bin/dpdk-driver perf/dpdk/driver.c $$(pkg-config --libs libdpdk)
	gcc $$(pkg-config --cflags libdpdk) -O3 -march=native -Wall -DALLOW_EXPERIMENTAL_API -o bin/dpdk-pipeline perf/dpdk/pipeline.c $$(pkg-config --libs libdpdk)
	gcc $$(pkg-config --cflags libdpdk) -O3 -march=native -Wall -DALLOW_EXPERIMENTAL_API -o bin/dpdk-sched perf/dpdk/sched.c $$(pkg-config --libs libdpdk)
	$(BUILD) -pgo $(PROFILE) -o bin/peers ./perf/peers
	bin/peers -only '$(ONLY)'

# Renews the profile that guides the compiler, and opens it.
profile:
	go test ./perf -run NONE -pgo off -bench 'Ring/cores=1|Decision|Pipeline/workers=1|Congested/workers=1/(circuits|flows)' -benchtime 1s -o bin/perf.test -cpuprofile $(CURDIR)/$(PROFILE)
	go tool pprof $(if $(shell test -t 0 && echo terminal),,-top -nodecount 20) bin/perf.test $(PROFILE)

papers: build
	bin/router testbed run papers --repeat 3 --out $(OUT)

soak:
	$(TEST) ./e2e -run Soak -v -timeout 25m -soak 10m

# Real drivers, other kernels and systemd, in QEMU. None of the three needs root.
test-vm: build test-arm64
	WEIR_BINARY=$(CURDIR)/bin/router $(TEST) -tags vm ./e2e/vm -v -timeout 90m

test-vm-short:
	$(TEST) -tags vm ./e2e/vm -v -run '^TestZeroCopy$$'

# An emulator says nothing about how long a pass takes.
test-arm64:
	qemu=$$(scripts/unpack.sh bookworm-backports qemu-user) && GOARCH=arm64 $(TEST) -skip NoPassLong -exec "'$$qemu/usr/bin/qemu-aarch64'" \
		./ring ./aqm ./internal/packet/... ./internal/datapath/... ./dataplane

install: build
	$(MAKE) files BINARY=bin/router

# Installs BINARY and what goes with it. An existing configuration is kept.
# ROUTER is a build that runs on this machine.
ROUTER = bin/router
SHARE = $(DESTDIR)$(PREFIX)/share
files:
	install -D $(BINARY) $(DESTDIR)$(PREFIX)/bin/router
	install -d $(SHARE)/man/man8 $(SHARE)/doc/weir $(DESTDIR)$(PREFIX)/lib/systemd/system $(DESTDIR)/etc/weir \
		$(SHARE)/bash-completion/completions $(SHARE)/zsh/site-functions $(SHARE)/fish/vendor_completions.d
	$(ROUTER) man >$(SHARE)/man/man8/router.8
	$(ROUTER) completion bash >$(SHARE)/bash-completion/completions/router
	$(ROUTER) completion zsh >$(SHARE)/zsh/site-functions/_router
	$(ROUTER) completion fish >$(SHARE)/fish/vendor_completions.d/router.fish
	cp -R README.md docs $(SHARE)/doc/weir
	install -D -m 644 -t $(SHARE)/weir packaging/grafana-dashboard.json packaging/prometheus-alerts.yml
	sed 's|@BINDIR@|$(PREFIX)/bin|' packaging/weir.service >$(DESTDIR)$(PREFIX)/lib/systemd/system/weir.service
	test -e $(DESTDIR)/etc/weir/router.toml || install -m 644 packaging/router.toml $(DESTDIR)/etc/weir

# A Debian version starts with a digit, so a build with no tag is 0~ and its commit's time.
PACKAGE_VERSION = $(if $(filter v%,$(VERSION)),$(VERSION:v%=%),0~$(shell git log -1 --format=%ct 2>/dev/null).$(subst -,.,$(VERSION)))
package: build
	rm -rf dist
	set -e; for arch in amd64 arm64; do \
		GOARCH=$$arch $(BUILD) -o bin/router-$$arch ./cmd/router; \
		$(MAKE) -s files BINARY=bin/router-$$arch DESTDIR=dist/root PREFIX=/usr; \
		tar -C dist/root --owner 0 --group 0 -czf dist/weir-$(VERSION)-linux-$$arch.tar.gz usr etc; \
		ARCH=$$arch PACKAGE_VERSION=$(PACKAGE_VERSION) go run $(NFPM) package -f packaging/nfpm.yaml -p deb -t dist; \
		rm -r dist/root; \
	done

clean:
	rm -rf bin dist
