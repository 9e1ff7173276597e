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

var routes = []string{"/", "/healthz", "/live.json", "/metrics"}

// newStar makes a hub with the ports a and b.
func newStar(t *testing.T) *lab.Star {
	if barred != nil && os.Getenv("CI") == "" && !*renew {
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

func TestRunningRouter(t *testing.T) {
	star := newStar(t)
	address := netip.MustParseAddrPort("127.0.0.1:9464") // in the hub's namespace
	running, err := star.Hub.StartRouter(t.Context(), binary, "", "a", "b", "--io", "packet", "--rate", "10mbit", "--http", address.String())
	must(t, err)
	defer func() { must(t, running.Stop()) }()
	forwardSomething(t, star, running)

	offered := names{}
	offered.addJSON(t, "status", router(t, "status", "--json", "--control", running.Control))
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return star.Hub.Dial(ctx, network, address, nil)
		},
	}}
	for _, route := range routes {
		reply, err := client.Get("http://" + address.String() + route)
		must(t, err)
		body, err := io.ReadAll(reply.Body)
		must(t, errors.Join(err, reply.Body.Close()))
		if reply.StatusCode != http.StatusOK {
			t.Errorf("GET %s: %s", route, reply.Status)
			continue
		}
		kind, _, err := mime.ParseMediaType(reply.Header.Get("Content-Type"))
		must(t, err)
		offered.add("GET "+route, kind)
		if kind == "application/json" {
			offered.addJSON(t, "GET "+route, body)
		} else if route == "/metrics" {
			offered.addMetrics(string(body))
		}
	}
	offered.compare(t, "running.txt")
}

// forwardSomething sends until both ports' histograms of delay have a bucket to show.
func forwardSomething(t *testing.T, star *lab.Star, running *lab.Router) {
	for i, from := range star.Leaves {
		conn, err := from.Dial(t.Context(), "udp", netip.AddrPortFrom(star.Leaves[1-i].IPv4, 9), nil)
		must(t, err)
		defer conn.Close()
		for tries := 0; ; tries++ {
			_, _ = conn.Write([]byte("x")) // nothing listens, so some writes report that
			s, err := running.Status()
			must(t, err)
			if s.Ports[1-i].QueueDelay.Packets > 0 {
				break
			}
			if tries == 500 {
				t.Fatalf("nothing was forwarded:\n%s", running.Output())
			}
			time.Sleep(10 * time.Millisecond)
		}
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
