package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
)

// startBird runs BIRD with its routes exported to the kernel, and returns a
// function that gives it a command.
func startBird(t *testing.T, h *lab.Host, id int, protocols string) func(command string) string {
	folder, err := os.MkdirTemp("", "bird") // short enough for a socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(folder) })
	file, socket := filepath.Join(folder, "conf"), filepath.Join(folder, "ctl")
	must(t, os.WriteFile(file, fmt.Appendf(nil, `router id 198.18.0.%d;
		protocol device {}
		protocol kernel { ipv4 { export where source != RTS_STATIC; }; merge paths; }
		%s`, id, protocols), 0o600))
	launch(t, h, "bird", "-f", "-c", file, "-s", socket)
	return func(command string) string {
		out, _ := try(t, h, "birdc -s %s %s", socket, command)
		return out
	}
}

func reaches(t *testing.T, h *lab.Host, address string) bool {
	_, err := try(t, h, "ping -c 1 -W 0.05 %s", address)
	return err == nil
}

func TestTrafficFollowsBGP(t *testing.T) {
	t.Parallel()
	n := routed(t).start("--io", "xdp")
	run(t, n.b.Host, "ip address add 198.19.0.1/32 dev lo")
	session := "protocol bgp peer { local as %d; neighbor %v as %d; connect delay time 1; connect retry time 1; ipv4 { import all; export all; }; }"
	hub := startBird(t, n.Hub, 1, fmt.Sprintf(session, 64512, n.b.IPv4, 64513))
	peer := startBird(t, n.b.Host, 2, fmt.Sprintf(session, 64513, n.b.Gateway4, 64512)+
		"protocol static offer { disabled; ipv4; route 198.19.0.0/24 blackhole; }")
	eventually(t, patience, "the session comes up", func() bool { return strings.Contains(hub("show protocols"), "Established") })
	for range 2 {
		peer("enable offer")
		before := n.out().TxPackets
		eventually(t, patience, "BIRD learns the route", func() bool { return strings.Contains(hub("show route"), "198.19.0.0/24") })
		eventually(t, patience, "traffic follows it by the fast path", func() bool { return reaches(t, n.a.Host, "198.19.0.1") && n.out().TxPackets > before })
		peer("disable offer")
		eventually(t, patience, "BIRD loses the route", func() bool { return !strings.Contains(hub("show route"), "198.19.0.0/24") })
		eventually(t, patience, "traffic stops", func() bool { return !reaches(t, n.a.Host, "198.19.0.1") })
	}
}

// Two routers stand side by side between a and b, and all four speak OSPF.
func TestTwoRoutersShareFlowsAndOneMayBeLost(t *testing.T) {
	t.Parallel()
	first := routed(t)
	second := &network{Star: &lab.Star{}, t: t, mode: first.mode, a: first.a, b: first.b}
	var err error
	second.Hub, err = lab.NewHost()
	must(t, err)
	t.Cleanup(func() { second.Hub.Close() })
	must(t, second.Hub.Sysctl("ipv4/ip_forward", "1"))
	for i, leaf := range first.Leaves {
		address := func(host int) []netip.Prefix {
			return []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("198.18.%d.%d/24", 11+i, host))}
		}
		must(t, lab.Veth{}.Connect(lab.End{Host: second.Hub, Name: leaf.Port, Addresses: address(1)}, lab.End{Host: leaf.Host, Name: "eth1", Addresses: address(2)}))
		must(t, leaf.Sysctl("ipv4/fib_multipath_hash_policy", "1"))
		ip(t, leaf.Host, fmt.Sprintf("route del default\naddress add 198.19.0.%d/32 dev lo", 1+i))
	}
	first.start("--io", "xdp", "--cpus", "any")
	second.start("--io", "xdp", "--cpus", "any")
	for i, h := range []*lab.Host{first.a.Host, first.b.Host, first.Hub, second.Hub} {
		startBird(t, h, 1+i, `protocol ospf { ecmp; area 0 { interface "lo" { stub; }; interface "a", "b", "eth*" { type ptp; hello 1; dead 3; retransmit 2; }; }; }`)
	}
	eventually(t, patience, "two paths each way", func() bool {
		return strings.Count(run(t, first.a.Host, "ip route show 198.19.0.2")+run(t, first.b.Host, "ip route show 198.19.0.1"), "nexthop") == 4
	})
	far := netip.MustParseAddr("198.19.0.2")
	connect := func() {
		for range 40 {
			transfer(t, first.a.Host, first.b.Host, far, 100_000)
		}
	}
	connect()
	if one, two := first.out().TxBytes, second.out().TxBytes; min(one, two) < 400_000 {
		t.Errorf("the routers carried %d and %d bytes", one, two)
	}
	listener, err := first.b.Listen(0)
	must(t, err)
	defer listener.Close()
	var underWay [16][2]net.Conn
	for i := range underWay {
		ends := &underWay[i]
		ends[0], err = first.a.Dial(t.Context(), "tcp", netip.AddrPortFrom(far, listener.Addr().(*net.TCPAddr).AddrPort().Port()), func(fd int) error {
			return unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{198, 19, 0, 1}})
		})
		must(t, err)
		defer ends[0].Close()
		ends[1], err = listener.Accept()
		must(t, err)
		defer ends[1].Close()
	}
	ip(t, second.Hub, "link set dev a down\nlink set dev b down")
	second.stop()
	for _, ends := range underWay {
		data := make([]byte, 10_000)
		_, err := ends[0].Write(data)
		must(t, errors.Join(err, ends[1].SetDeadline(time.Now().Add(patience))))
		if _, err := io.ReadFull(ends[1], data); err != nil {
			t.Fatal("a connection that was under way did not go on: ", err)
		}
	}
	before := first.out().TxBytes
	if connect(); first.out().TxBytes-before < 4_000_000 {
		t.Error("the remaining router did not carry everything")
	}
}
