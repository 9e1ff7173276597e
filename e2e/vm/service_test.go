//go:build vm

package vm

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

const serviceSettings = `
[[port]]
name = "lan"
[[port]]
name = "wan"
rate = %q
aqm = "droptail"
limit = 400
catch_up = "100ms"
`

// The packaged unit, with all its restrictions, runs the router under systemd.
func TestService(t *testing.T) {
	machine{ports: []nic{igb, igb}, systemd: true}.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route).setQueues(8)
		configure := func(rate string) {
			must(t, os.WriteFile("/etc/weir/router.toml", fmt.Appendf(nil, serviceSettings, rate), 0o644))
		}
		property := func(name string) string {
			return strings.TrimSpace(n.hub.run("systemctl show weir --value --property %s", name))
		}
		journal := func() string { return n.hub.run("journalctl --unit weir --output cat") }
		defer func() {
			if t.Failed() || os.Getenv("WEIR_LOG") != "" {
				t.Log(journal())
			}
		}()
		n.router = &lab.Router{Control: control.DefaultPath}

		t.Log("start")
		configure("2mbit")
		n.hub.run("systemctl start weir")
		n.awaitPath()
		n.usesIO(zeroCopy, zeroCopy).spreadsOver(1)
		if slices.Contains(deferral(t, "lan"), "0") {
			t.Error("the unit keeps the router from deferring interrupts")
		}
		if n.status().Workers[0].Priority == 0 {
			t.Error("the unit keeps the worker from being a real-time thread")
		}
		first := property("MainPID")

		t.Log("reload")
		configure(fmt.Sprint(rateMbit, "mbit"))
		n.hub.run("systemctl reload weir")
		n.fills(n.client, n.server, 0.9)
		configure("fast")
		if n.hub.launch("systemctl reload weir").Result() == nil {
			t.Error("a reload of a bad file succeeded")
		}
		configure(fmt.Sprint(rateMbit, "mbit"))

		t.Log("NAT")
		n.masquerade()
		eventually(t, 5*time.Second, "the server answers", n.answers)
		n.fills(n.client, n.server, 0.9)
		if property("MainPID") != first {
			t.Fatal("a sound router was restarted")
		}

		t.Log("stop")
		n.hub.run("systemctl stop weir")
		if result := property("Result"); result != "success" {
			t.Errorf("the service ended with %s", result)
		}
		n.spreadsOver(8)
		eventually(t, 10*time.Second, "Linux forwards", n.answers)
		if log := journal(); strings.Contains(log, `"level":"warn"`) {
			t.Error("the router warned of something")
		}

		t.Log("watchdog")
		n.hub.run("systemctl start weir")
		pid, err := strconv.Atoi(property("MainPID"))
		if pid <= 0 {
			t.Fatal("the service has no process: ", err)
		}
		must(t, syscall.Kill(pid, syscall.SIGSTOP))
		stopped := time.Now()
		eventually(t, 20*time.Second, "the stopped router is killed", func() bool { return syscall.Kill(pid, 0) != nil })
		t.Logf("killed after %.1f s", time.Since(stopped).Seconds())
		eventually(t, 20*time.Second, "it is restarted", func() bool { return property("NRestarts") == "1" && property("ActiveState") == "active" })
		n.awaitPath()
		n.usesIO("packet", "packet").fills(n.client, n.server, 0.9) // as it started under NAT
		n.hub.run("systemctl stop weir")
	})
}
