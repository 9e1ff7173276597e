package compat

import (
	"bytes"
	"context"
	"errors"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// The routes of every router, and those of one with subscribers.
var (
	routes           = []string{"/", "/healthz", "/live.json", "/history.json", "/metrics"}
	subscriberRoutes = []string{"/circuits.json", "/subscribers.js"}
)

// newStar makes a hub with the ports a and b.
func newStar(t *testing.T) *lab.Star {
	if barred != nil && os.Getenv("CI") == "" && *renew == "" {
		t.Skip("this test needs namespaces: ", barred)
	}
	star, err := lab.NewStar(lab.Plan{Mode: spec.Route, Ports: []string{"a", "b"}})
	must(t, err)
	t.Cleanup(func() { must(t, star.Close()) })
	return star
}

func TestDoctorJSON(t *testing.T) {
	star := newStar(t)
	must(t, star.Hub.Sysctl("ipv4/ip_forward", "0")) // for a finding that has a fix
	var out bytes.Buffer
	cmd := exec.Command(binary, "doctor", "a", "b", "--json")
	cmd.Stdout = &out
	must(t, star.Hub.Start(cmd))
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() > 1 { // 1 says that the router would not start
		t.Fatal(err)
	}
	offered := names{}
	offered.addJSON(t, "doctor", out.Bytes())
	offered.compare(t, "doctor.txt")
}

var httpAddress = netip.MustParseAddrPort("127.0.0.1:9464") // in the hub's namespace

func TestRunningRouter(t *testing.T) {
	t.Parallel()
	eachRelease(t, "running.txt", func(t *testing.T, r release) {
		watch(t, r, "running.txt", routes, []string{"status"},
			"a", "b", "--io", "packet", "--priority", "none", "--rate", "10mbit", "--isolate", "flows", "--http", httpAddress.String())
	})
}

func TestRunningRouterWithSubscribers(t *testing.T) {
	t.Parallel()
	eachRelease(t, "circuits.txt", func(t *testing.T, r release) {
		watch(t, r, "circuits.txt", slices.Concat(routes, subscriberRoutes), []string{"status", "circuits"}, "--config", r.path("subscribers.toml"))
	})
}

// watch runs a router, and sends it packets until its routes and commands have shown all
// that the release's did. Some fields appear only once there is traffic, or a past.
func watch(t *testing.T, r release, file string, routes, commands []string, flags ...string) {
	star := newStar(t)
	running, err := star.Hub.StartRouter(t.Context(), binary, "", flags...)
	must(t, err)
	defer func() { must(t, running.Stop()) }()
	patience, record := 3*time.Second, ""
	if *renew == "" {
		patience, record = time.Minute, r.record(t, file, "")
	}
	offered, unlisted := names{}, netip.MustParseAddr("198.18.2.3")
	must(t, star.Hub.Do(exec.Command("ip", "neigh", "add", unlisted.String(), "lladdr", "02:00:00:00:00:01", "dev", "b").Run))
	for start := time.Now(); time.Since(start) < patience; time.Sleep(100 * time.Millisecond) {
		for _, way := range []struct {
			from *lab.Leaf
			to   netip.Addr
		}{{star.Leaves[0], star.Leaves[1].IPv4}, {star.Leaves[1], star.Leaves[0].IPv4}, {star.Leaves[0], unlisted}} {
			conn, err := way.from.Dial(t.Context(), "udp", netip.AddrPortFrom(way.to, 9), nil)
			must(t, err)
			_, err = conn.Write([]byte("x"))
			must(t, errors.Join(err, conn.Close()))
		}
		for _, command := range commands {
			offered.addJSON(t, command, router(t, command, "--json", "--control", running.Control))
		}
		for _, route := range routes {
			offered.addRoute(t, star.Hub, route)
		}
		if record != "" && offered.lacks(record) == nil {
			break
		}
	}
	offered.keeps(t, r, file)
}

// addRoute adds a route's type and contents, if it answers.
func (n names) addRoute(t *testing.T, hub *lab.Host, route string) {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return hub.Dial(ctx, network, httpAddress, nil)
		},
	}}
	reply, err := client.Get("http://" + httpAddress.String() + route)
	must(t, err)
	body, err := io.ReadAll(reply.Body)
	if must(t, errors.Join(err, reply.Body.Close())); reply.StatusCode != http.StatusOK {
		return
	}
	kind, _, err := mime.ParseMediaType(reply.Header.Get("Content-Type"))
	must(t, err)
	n.add("GET "+route, kind)
	if kind == "application/json" {
		n.addJSON(t, "GET "+route, body)
	} else if route == "/metrics" {
		n.addMetrics(string(body))
	}
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (weir_\w+|process_\w+) (\w+)$`)
	metricSample = regexp.MustCompile(`(?m)^(weir_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="([^"]*)"`)
)

// addMetrics adds each metric's type and labels, with the values that a query would name.
func (n names) addMetrics(text string) {
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		// The other process metrics depend on what the system lets a process read.
		if strings.HasPrefix(match[1], "weir_") || strings.Contains(match[1], "cpu") || strings.Contains(match[1], "resident") {
			n.add("metric "+match[1], match[2])
		}
	}
	for _, sample := range metricSample.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(sample[2], -1) {
			name := label[1] + "="
			if slices.Contains([]string{"reason", "le"}, label[1]) {
				name += label[2]
			}
			n.add("metric "+sample[1], name)
		}
	}
}
