package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weir-router/weir/status"
)

// top runs `router top` in a terminal of 80 by 24 until the screen matches a pattern, and quits it.
func (n *network) top(t *testing.T, pattern string) { n.topUntil(t, pattern, func() {}, "q") }

// topUntil is top with something to do before it quits, and the key to quit by.
func (n *network) topUntil(t *testing.T, pattern string, then func(), key string) {
	needTools(t, "tmux")
	socket := filepath.Join(t.TempDir(), "t")
	tmux := func(args ...string) (string, error) {
		out, err := exec.Command("tmux", append([]string{"-u", "-f", os.DevNull, "-S", socket}, args...)...).CombinedOutput()
		return string(out), err
	}
	defer tmux("kill-server") //nolint:errcheck // it has usually ended by then
	_, err := tmux("new-session", "-d", "-x", "80", "-y", "24", binary, "top", "--control", n.router.Control)
	must(t, err)
	var screen string
	defer func() { t.Log(strings.TrimSpace(screen)) }()
	eventually(t, patience, "top shows "+pattern, func() bool {
		screen, _ = tmux("capture-pane", "-p")
		return regexp.MustCompile(pattern).MatchString(screen)
	})
	then()
	_, err = tmux("send-keys", key)
	must(t, err)
	eventually(t, patience, key+" quits", func() bool { _, err := tmux("has-session"); return err != nil })
}

// someRate matches a rate above 0 in Mbit/s. How near it is to the shaped rate depends on the host.
const someRate = `(\d*[1-9]\d*\.\d+|0\.\d*[1-9]\d*)`

func TestWatching(t *testing.T) {
	t.Parallel()
	n := routed(t).start("--rate", "20mbit", "--aqm", "red-le", "--delay", "10ms", "--http", httpAddress).warm()
	n.startIperf(n.b.IPv4, "-t 600 -P 4 -C cubic")
	eventually(t, patience, "early drops", func() bool { return n.out().Drops.Early > 0 })

	t.Run("metrics", func(t *testing.T) {
		_, metrics, _ := strings.Cut(n.get("/metrics"), "\r\n\r\n")
		contains(t, metrics, `weir_dropped_packets_total{port="b",reason="early"} `, `weir_queue_delay_seconds_bucket{port="b",le="0.016384"} `,
			`weir_path{path="fast"} 1`, `weir_rate_bytes_per_second{port="b"} 2.5e+06`, "weir_worker_busy_seconds_total", "weir_rx_missed_packets_total")
		promtool(t, metrics, "check", "metrics")
	})
	t.Run("page", func(t *testing.T) {
		needXDP(t) // Chromium does not run in a bare user namespace
		eventually(t, patience, "there is a past to draw", func() bool { return n.status().UptimeSeconds > 4 })
		// A line that starts before the page did came from the server.
		browse(t, n.relay(), `(s => s.querySelector(".rates path").getBBox().width / 334 * 60 > Math.min(performance.now() / 1000 + 1, 50) &&
			s.querySelector(".delay path").getBBox().height > 0 && s.querySelector(".curve circle").getBBox().width > 0 &&
			/sending `+someRate+` Mbit.s · queueing \d/.test(s.textContent))(document.querySelectorAll("section")[1])`)
	})
	t.Run("top", func(t *testing.T) {
		n.top(t, `(?s)path: fast.*\nb +\S+ +`+someRate+` .*20mbit, red-le.*delay to [\d.]+ ms +[▁-█]+.*queue to \d+ +[▁-█]+`)
	})

	// Flows get queues of their own, and a firewall rule hands forwarding to Linux.
	must(t, n.router.Set("b", "isolate=flows"))
	run(t, n.Hub, "nft add table inet guard")
	run(t, n.Hub, "nft add chain inet guard through { type filter hook forward priority 0 ; }")
	run(t, n.Hub, "nft add rule inet guard through udp dport 9 drop")
	eventually(t, patience, "Linux forwards", func() bool { return n.status().Path == status.LinuxPath })
	t.Run("metrics of the Linux path", func(t *testing.T) {
		contains(t, n.get("/metrics"), `weir_path{path="linux"} 1`, `weir_path_reason_info{reason="nftables chain inet guard through`)
	})
	t.Run("page of flows on the Linux path", func(t *testing.T) {
		needXDP(t)
		browse(t, n.relay(), `/Linux forwards, because of nftables chain inet guard through.* \d+ from Linux/s.test(document.body.innerText) &&
			[...document.querySelectorAll(".busiest tbody tr")].filter(row => /^tcp 198.18.1.2:\d+ > 198.18.2.2:\d+\t\d+\.\d\d/.test(row.innerText)).length == 4`)
	})
	t.Run("top of flows on the Linux path", func(t *testing.T) {
		n.top(t, `(?s)path: linux, because of nftables chain inet guard through.* \d+ from Linux.*[▁-█]+.*(\n +\d+\.\d\d +1 +\d+  tcp 198.18.1.2:\d+ > 198.18.2.2:\d+){4}`)
	})
}
