package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// gateway is a network in which a is the Internet, b a LAN and c a guest LAN.
type gateway struct {
	*network
	c *lab.Leaf
}

func newGateway(t *testing.T, nat bool) gateway {
	t.Helper()
	needXDP(t)
	n := newNetwork(t, lab.Plan{Mode: spec.Route, Ports: []string{"a", "b", "c"}, IPv6: true}).withoutTSO()
	if nat {
		n.masqueradeSubscribers()
	}
	return gateway{n, n.Leaves[2]}
}

func (g gateway) start(flags string) gateway {
	g.t.Helper()
	g.network.start(strings.Fields("c --wan a " + flags)...)
	return g
}

func (n *network) download() status.Port {
	n.t.Helper()
	ports := n.status().Ports
	return ports[slices.IndexFunc(ports, func(p status.Port) bool { return p.Line == status.Download })]
}

// calls is TCP flows that are measured from their start, so that no stall can make them seem fast.
type calls struct {
	started time.Time
	loads   []*load
}

// add starts flows between a host and a server, which the host calls.
func (c *calls) add(t *testing.T, host *lab.Host, server *lab.Leaf, d subscriber.Direction, flows int) *calls {
	t.Helper()
	if c.loads == nil {
		c.started = time.Now()
	}
	view := &isp{network: &network{t: t, a: server, b: &lab.Leaf{Host: host}}}
	c.loads = append(c.loads, view.startLoad("0.0.0.0", d, flows))
	return c
}

// stayUnder waits until all have carried something, and together two seconds of a rate,
// and checks that this took no less.
func (c *calls) stayUnder(t *testing.T, mbit float64) {
	t.Helper()
	var total float64
	eventually(t, patience, "every load flows", func() bool {
		total = 0
		for _, l := range c.loads {
			total += float64(l.received.Load()) * 8 / 1e6
		}
		return total > 2*mbit && !slices.ContainsFunc(c.loads, func(l *load) bool { return l.received.Load() < 50_000 })
	})
	if got := total / time.Since(c.started).Seconds(); got > mbit {
		t.Errorf("%.2f Mbit/s, and the rate is %g", got, mbit)
	}
}

// eachPath runs a test on the fast path over both kinds of socket, and through NAT.
func eachPath(t *testing.T, test func(t *testing.T, g gateway, flags string)) {
	for name, flags := range map[string]string{"xdp": "--io xdp ", "packet": "--io packet ", "NAT": "", "NAT and two workers": "--cpus any,any "} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newGateway(t, strings.Contains(name, "NAT")), flags)
		})
	}
}

func TestTwoLANsAndTheMachineShareOneLine(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, g gateway, flags string) {
		g.start(flags + "--download 10mbit --upload 4mbit")
		local := g.download().TxBytes
		transfer(t, g.b.Host, g.c.Host, g.c.IPv4, 1<<20)
		transfer(t, g.Hub, g.b.Host, g.b.IPv4, 1<<20)
		if s := g.status(); s.Ports[3].TxBytes-local > 50_000 || s.Ports[1].Rate+s.Ports[2].Rate != 0 {
			t.Errorf("local traffic is shaped:\n%s", s.Table())
		}

		var down, up calls
		for _, host := range []*lab.Host{g.b.Host, g.c.Host, g.Hub} {
			down.add(t, host, g.a, subscriber.Down, 2)
			up.add(t, host, g.a, subscriber.Up, 1)
		}
		down.stayUnder(t, 10)
		up.stayUnder(t, 4)
		contains(t, new(g.status()).Table(), "a (upload)", "download", "10mbit", "4mbit")
	})
}

// Each packet is charged once, wherever it goes, and arrives as it was sent.
func TestWhatComesByTheLinePassesItsDownloadOnce(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, g gateway, flags string) {
		g.start(flags + "--download 100mbit --upload 100mbit")
		const each, size = 20, 1000
		from, mac := openTap(t, g.a), g.portMAC("a")
		sockets := map[*lab.Host]*net.UDPConn{}
		for _, host := range []*lab.Host{g.b.Host, g.c.Host, g.Hub} { // the machine's socket must not draw other hosts' packets
			socket, err := host.ListenUDP(7000)
			must(t, err)
			defer socket.Close()
			sockets[host] = socket
		}
		for _, to := range []struct {
			host     *lab.Host
			from, at netip.Addr
		}{{g.b.Host, g.a.IPv4, g.b.IPv4}, {g.c.Host, g.a.IPv6, g.c.IPv6}, {g.Hub, g.a.IPv4, g.a.Gateway4}, {g.Hub, g.a.IPv6, g.b.Gateway6}} {
			p := craft.Packet{FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, ToMAC: mac, From: to.from, To: to.at, TTL: 9, FromPort: 7000, ToPort: 7000, Payload: make([]byte, size)}
			g.chargesOnce(to.at.String(), each*size, func() {
				for range each {
					from.send(t, p.Bytes())
					must(t, sockets[to.host].SetReadDeadline(time.Now().Add(patience)))
					if n, err := sockets[to.host].Read(make([]byte, 2*size)); n != size {
						t.Fatalf("to %v: %d bytes, %v", to.at, n, err)
					}
				}
			})
		}
	})
}

// chargesOnce checks that traffic of about so many bytes passes the download, and only once.
func (g gateway) chargesOnce(what string, bytes uint64, send func()) {
	g.t.Helper()
	before := g.download().TxBytes
	send()
	if got := g.download().TxBytes - before; got < bytes || got > bytes*3/2 {
		g.t.Errorf("%s: the download carried %d bytes for %d", what, got, bytes)
	}
}

func TestTheMachinesPingsAndFragmentsPassTheDownload(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, g gateway, flags string) {
		g.start(flags + "--download 100mbit --upload 100mbit")
		const each, size = 5, 8000
		own, err := g.Hub.ListenUDP(7000)
		must(t, err)
		defer own.Close()
		for _, to := range []netip.Addr{g.a.Gateway4, g.a.Gateway6} {
			g.chargesOnce(fmt.Sprint("pings to ", to), each*size, func() { run(t, g.a.Host, "ping -A -c %d -s %d -W 60 %v", each, size, to) })
			sender, err := g.a.Dial(t.Context(), "udp", netip.AddrPortFrom(to, 7000), nil)
			must(t, err)
			defer sender.Close()
			g.chargesOnce(fmt.Sprint("datagrams to ", to), each*size, func() {
				for range each {
					_, err := sender.Write(make([]byte, size))
					must(t, errors.Join(err, own.SetReadDeadline(time.Now().Add(patience))))
					_, err = own.Read(make([]byte, size))
					must(t, err)
				}
			})
		}
		g.chargesOnce("a LAN's fragments", each*size, func() { run(t, g.b.Host, "ping -A -c %d -s %d -W 60 %v", each, size, g.a.IPv4) })
	})
}

// c is behind a bridge that is made while the router runs, as a container is.
func TestAnInterfaceThatIsNoPortSharesTheDownload(t *testing.T) {
	t.Parallel()
	eachPath(t, func(t *testing.T, g gateway, flags string) {
		ip(t, g.Hub, "address flush dev c")
		g.network.start(strings.Fields(flags + "--wan a --download 10mbit --upload 100mbit")...)
		ip(t, g.Hub, fmt.Sprintf("link add inside address %v up type bridge\nlink set c master inside\naddress add %v/24 dev inside\naddress add %v/64 dev inside nodad",
			g.portMAC("c"), g.c.Gateway4, g.c.Gateway6))
		const each, size = 10, 1400
		eventually(t, patience, "the bridge is covered", func() bool {
			before := g.download().TxBytes
			_, err := try(t, g.c.Host, "ping -c 1 -s %d -W 1 %v", size, g.a.IPv4)
			return err == nil && g.download().TxBytes >= before+size
		})
		for _, to := range []netip.Addr{g.a.IPv4, g.a.IPv6} {
			g.chargesOnce(to.String(), each*size, func() { run(t, g.c.Host, "ping -A -c %d -s %d -W 60 %v", each, size, to) })
		}
		new(calls).add(t, g.b.Host, g.a, subscriber.Down, 2).add(t, g.c.Host, g.a, subscriber.Down, 2).stayUnder(t, 10)
		must(t, g.router.Signal(syscall.SIGKILL))
		g.router = nil
		run(t, g.c.Host, "ping -c 1 -w 60 %v", g.a.IPv4)
	})
}

func TestATunnelThatEndsHereIsChargedOnce(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true)
	vxlan(g.network, g.Hub, g.a.Gateway4, g.a.IPv4, 1, "dstport 4789")
	vxlan(g.network, g.a.Host, g.a.IPv4, g.a.Gateway4, 2, "dstport 4789")
	run(t, g.a.Host, "ip route add 198.18.2.0/24 via 198.19.0.1")
	g.start("--download 100mbit --upload 100mbit")
	const size = 1 << 20
	transfer(t, g.a.Host, g.b.Host, g.b.IPv4, size)
	if s := g.status(); s.Ports[3].TxBytes < size || s.Ports[3].TxBytes > s.Ports[1].TxBytes*3/2 {
		t.Errorf("the download sent %d bytes, and the LAN got %d", s.Ports[3].TxBytes, s.Ports[1].TxBytes)
	}
}

func TestALineOnABridge(t *testing.T) {
	t.Parallel()
	needXDP(t)
	for name, commands := range map[string]string{
		"bare": "", "br0": makeBridge, "br0 with a third member": makeBridge + "\nlink add third master br0 type veth",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := bridged(t).withoutTSO()
			ip(t, n.Hub, commands)
			n.start("--wan", "a", "--download", "10mbit", "--upload", "4mbit")
			down, up := new(calls).add(t, n.b.Host, n.a, subscriber.Down, 2), new(calls).add(t, n.b.Host, n.a, subscriber.Up, 1)
			if commands != "" {
				down.add(t, n.Hub, n.a, subscriber.Down, 2)
			}
			down.stayUnder(t, 10)
			up.stayUnder(t, 4)
			if table := new(n.status()).Table(); strings.Contains(table, "downloads to third are not shaped") != strings.Contains(name, "third") {
				t.Error(table)
			}
		})
	}
}

func TestTheLineTellsInsideHostsApartThroughNAT(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true).start("--download 10mbit --upload 10mbit")
	for _, d := range []subscriber.Direction{subscriber.Down, subscriber.Up} {
		new(calls).add(t, g.b.Host, g.a, d, 1).add(t, g.c.Host, g.a, d, 8)
	}
	eventually(t, patience, "each direction lists both hosts", func() bool {
		s := g.status()
		lists := func(port int, host netip.Addr) bool {
			return slices.ContainsFunc(s.Ports[port].Busiest, func(b status.Talker) bool { return b.Source == host || b.Destination == host })
		}
		return lists(0, g.b.IPv4) && lists(0, g.c.IPv4) && lists(3, g.b.IPv4) && lists(3, g.c.IPv4)
	})
}

func TestMarksFromTheInternetAreNotTrusted(t *testing.T) {
	t.Parallel()
	g := newGateway(t, false).start("--download 10mbit --upload 10mbit")
	const cs1, ect = 8 << 2, 2
	run(t, g.a.Host, "ping -c 1 -w 60 %v", g.b.IPv4)
	from, to := openTap(t, g.a), openTap(t, g.b)
	arrivesWith := func() (tos byte) {
		from.send(t, craft.Packet{FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, ToMAC: g.portMAC("a"), From: g.a.IPv4, To: g.b.IPv4, TTL: 9, TOS: cs1 | ect, Payload: make([]byte, 958)}.Bytes())
		eventually(t, patience, "it arrives", func() bool {
			return slices.ContainsFunc(to.take(), func(f []byte) bool { tos = f[15]; return len(f) == 1000 })
		})
		return tos
	}
	if tos := arrivesWith(); tos != cs1|ect {
		t.Errorf("without wash the TOS became %#x", tos)
	}
	must(t, g.router.Set("download", "wash=true"))
	if tos := arrivesWith(); tos != ect {
		t.Errorf("with wash the TOS is %#x", tos)
	}
}

func TestTheLinesRatesChangeManyTimesASecond(t *testing.T) {
	t.Parallel()
	needXDP(t)
	n := routed4(t).start("--wan", "a", "--download", "100mbit", "--upload", "100mbit", "--aqm", "droptail").warm()
	s := n.startWholeStream(4, 2000, 200).carries(t, 100)
	for i := range 100 {
		must(t, n.router.Set("a", fmt.Sprintf("download=%dmbit", 50+i), fmt.Sprintf("upload=%dmbit", 200-i)))
	}
	s.carries(t, 100).arrivesWhole(t)
	contains(t, run(t, n.Hub, "%s set --control %s upload=7mbit", binary, n.router.Control), `download = "149mbit"`, `upload = "7mbit"`)
	if ports := n.status().Ports; ports[0].Shaping() != "7mbit" || ports[1].Rate != 0 || ports[2].Shaping() != "149mbit" {
		t.Errorf("the rates are %v, %v and %v", ports[0].Rate, ports[1].Rate, ports[2].Rate)
	}
	if err := n.router.Set("a", "wan=b"); err == nil {
		t.Error("the line was moved")
	}
}

func TestAPlanHoldsOverTwoUpstreamPorts(t *testing.T) {
	t.Parallel()
	g := newGateway(t, false)
	n := newISP(g.network).write("", "home,,"+g.b.IPv4.String()+",,0,5,").start("c")
	new(calls).add(t, g.b.Host, g.a, subscriber.Up, 2).add(t, g.b.Host, g.c, subscriber.Up, 2).stayUnder(t, 5)
	if up, s := n.circuit("home").Up, n.status(); up.TxBytes > s.Ports[0].TxBytes+s.Ports[2].TxBytes+10_000 || len(s.Warnings) > 0 {
		t.Errorf("the circuit counts %d bytes:\n%s", up.TxBytes, s.Table())
	}
}

func TestSubscribersOnALine(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true)
	n := newISP(g.network).write("", "home,,"+g.b.IPv4.String()+",,0,5,")
	g.start("--download 100mbit --upload 100mbit --subscriber-port b --subscribers " + n.devices)
	transfer(t, g.c.Host, g.b.Host, g.b.IPv4, 1<<20)
	if c := n.circuit("home"); c.Down.TxBytes+c.Up.TxBytes > 0 {
		t.Errorf("local traffic counts in the plan: %+v", c)
	}
	down, up := new(calls).add(t, g.b.Host, g.a, subscriber.Down, 2), new(calls).add(t, g.b.Host, g.a, subscriber.Up, 2)
	down.stayUnder(t, 5)
	up.stayUnder(t, 5)
}

// NAT keeps a subscriber's port, and so its replies look like packets for the machine's own sockets.
func TestThePortsOfTheMachinesSocketsAreNoWayRoundAPlan(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true)
	n := newISP(g.network).write("", "home,,"+g.b.IPv4.String()+",,0,50,")
	g.start("--download 100mbit --upload 100mbit --subscriber-port b --subscribers " + n.devices)
	const port, size = 7000, 20_000
	ownUDP, err := g.Hub.ListenUDP(port)
	must(t, err)
	defer ownUDP.Close()
	ownTCP, err := g.Hub.Listen(port)
	must(t, err)
	defer ownTCP.Close()
	server, err := g.a.ListenUDP(9000)
	must(t, err)
	defer server.Close()
	home, err := g.b.ListenUDP(port)
	must(t, err)
	defer home.Close()

	_, err = home.WriteToUDPAddrPort([]byte("call"), netip.AddrPortFrom(g.a.IPv4, 9000))
	must(t, errors.Join(err, server.SetDeadline(time.Now().Add(patience)), home.SetDeadline(time.Now().Add(patience))))
	_, from, err := server.ReadFromUDPAddrPort(make([]byte, 10))
	if must(t, err); from.Addr().Unmap() != g.a.Gateway4 || from.Port() != port {
		t.Fatalf("the call came from %v, so this tests nothing", from)
	}
	_, err = server.WriteToUDPAddrPort(make([]byte, size), from)
	must(t, err)
	_, err = home.Read(make([]byte, size))
	if must(t, err); n.circuit("home").Down.TxBytes < size {
		t.Errorf("the plan counts %d bytes of %d", n.circuit("home").Down.TxBytes, size)
	}

	// A forwarded TCP port is not even charged twice.
	listener, err := g.b.Listen(port)
	must(t, err)
	defer listener.Close()
	run(t, g.Hub, "nft add chain ip nat in { type nat hook prerouting priority -100 ; } ; add rule ip nat in tcp dport %d dnat to %v", port, g.b.IPv4)
	g.chargesOnce("a forwarded port", size, func() {
		caller, err := g.a.Dial(t.Context(), "tcp", netip.AddrPortFrom(g.a.Gateway4, port), nil)
		must(t, err)
		defer caller.Close()
		called, err := listener.Accept()
		must(t, err)
		defer called.Close()
		_, err = caller.Write(make([]byte, size))
		must(t, errors.Join(err, called.SetDeadline(time.Now().Add(patience))))
		_, err = io.ReadFull(called, make([]byte, size))
		must(t, err)
	})
}

func TestWatchingALine(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true).start("--download 2mbit --upload 1mbit --http " + httpAddress)
	new(calls).add(t, g.b.Host, g.a, subscriber.Down, 1).add(t, g.b.Host, g.a, subscriber.Up, 1)
	_, metrics, _ := strings.Cut(g.get("/metrics"), "\r\n\r\n")
	contains(t, metrics, `weir_line_info{direction="download",port="download"} 1`, `weir_line_info{direction="upload",port="a"} 1`,
		`weir_rate_bytes_per_second{port="download"} 250000`, `weir_rate_bytes_per_second{port="a"} 125000`)
	promtool(t, metrics, "check", "metrics")
	g.top(t, `(?s)\na \(upload\) +- +`+someRate+` .*\ndownload +- +`+someRate+` `)
	browse(t, g.relay(), `(text => /^a \(upload\).* 1 Mbit.s.*sending `+someRate+`/s.test(text[0]) && /^download.* 2 Mbit.s.*sending `+someRate+`/s.test(text[3]))
		([...document.querySelectorAll("section")].map(s => s.innerText))`)
}

func TestALineSaysWhatHidesItsPackets(t *testing.T) {
	t.Parallel()
	g := newGateway(t, true)
	g.commands(g.Hub, "tc qdisc add dev a clsact\ntc filter add dev a ingress u32 match u32 0 0 flowid 1:1")
	const warning = "may lose the note"
	contains(t, run(t, g.Hub, "%s doctor a b --wan a --download 10mbit --upload 4mbit", binary), warning)
	g.start("--download 10mbit --upload 4mbit")
	contains(t, new(g.status()).Table(), warning)
	new(calls).add(t, g.b.Host, g.a, subscriber.Down, 2).add(t, g.Hub, g.a, subscriber.Down, 2).stayUnder(t, 10) // straight out, the line is still known
}
