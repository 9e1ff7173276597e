package survey

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/spec"
)

var mixtures = flag.Int("mixtures", 12, "how many mixtures of settings are tried in each mode")

// Ports a and b lead to x and y, where the probes are sent and received.
const twoLinks = `ip link add name a up address 02:00:00:00:00:0a type veth peer name x
ip link add name b up address 02:00:00:00:00:0b type veth peer name y
ip link set dev x up
ip link set dev y up
`

var setUps = map[spec.Mode]string{
	spec.Bridge: twoLinks + `ip link add br0 up type bridge
ip link set dev a master br0
ip link set dev b master br0
sysctl -e net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0
nft add table inet t ; add chain inet t c { type filter hook forward priority 0 ; policy drop ; }
`,
	spec.Route: twoLinks + `sysctl net.ipv4.ip_forward=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.a.rp_filter=0 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.a.disable_ipv6=0 net.ipv6.conf.b.disable_ipv6=0
ip address add 198.18.1.1/24 dev a
ip route add 198.18.2.0/24 dev b
ip route add 2001:db8:2::/64 dev b
ip neigh add 198.18.2.2 lladdr 02:00:00:00:00:02 dev b
ip neigh add 2001:db8:2::2 lladdr 02:00:00:00:00:02 dev b
`,
}

// A setting is the commands that make it and undo it. One that blocks stops a probe.
type setting struct {
	on, off string
	blocks  bool
}

func portFlag(port, flag, on, off string, blocks bool) setting {
	command := fmt.Sprintf("ip link set dev %s type bridge_slave %s ", port, flag)
	return setting{command + on, command + off, blocks}
}

func bridgeFlag(flag, on, off string, blocks bool) setting {
	return setting{"ip link set dev br0 type bridge " + flag + " " + on, "ip link set dev br0 type bridge " + flag + " " + off, blocks}
}

func sysctl(key, on, off string) setting {
	return setting{on: "sysctl net." + key + "=" + on, off: "sysctl net." + key + "=" + off}
}

func added(command string, blocks bool) setting {
	return setting{command, strings.Replace(command, " add ", " del ", 1), blocks}
}

var settings = map[spec.Mode][]setting{
	spec.Bridge: {
		{"bridge link set dev a isolated on\nbridge link set dev b isolated on", "bridge link set dev a isolated off\nbridge link set dev b isolated off", true},
		portFlag("a", "locked", "on", "off", true),
		{"bridge link set dev a state 0", "bridge link set dev a state 3", true}, {"bridge link set dev b state 2", "bridge link set dev b state 3", true},
		portFlag("b", "flood", "off", "on", true), portFlag("b", "proxy_arp", "on", "off", true),
		bridgeFlag("nf_call_iptables", "1", "0", true), bridgeFlag("nf_call_ip6tables", "1", "0", true),
		{"sysctl net.bridge.bridge-nf-call-iptables=1", "sysctl net.bridge.bridge-nf-call-iptables=0", true},
		added("bridge fdb add 02:00:00:00:00:02 dev a master static", true), added("bridge fdb add 02:00:00:00:00:03 dev b master permanent", true),

		portFlag("a", "learning", "off", "on", false), portFlag("b", "mcast_flood", "off", "on", false), portFlag("b", "guard", "on", "off", false),
		portFlag("a", "cost", "7", "2", false), portFlag("b", "bcast_flood", "off", "on", false), portFlag("a", "fastleave", "on", "off", false),
		bridgeFlag("ageing_time", "0", "30000", false), bridgeFlag("mcast_snooping", "0", "1", false), bridgeFlag("group_fwd_mask", "8", "0", false),
		bridgeFlag("no_linklocal_learn", "1", "0", false), bridgeFlag("nf_call_arptables", "1", "0", false),
		{"ip xfrm policy setdefault fwd block", "ip xfrm policy setdefault fwd accept", false},
	},
	spec.Route: {
		{"ip xfrm policy setdefault fwd block", "ip xfrm policy setdefault fwd accept", true},
		{"ip xfrm policy setdefault out block", "ip xfrm policy setdefault out accept", true},
		{"ip rule add priority 32767 table default protocol static\nip rule del priority 32766 table main", "ip rule add priority 32766 table main\nip rule del priority 32767 protocol static", true},
		{"ip -6 rule del priority 32766 table main\nip -6 rule add priority 32766 dport 80 table main", "ip -6 rule del priority 32766 table main\nip -6 rule add priority 32766 table main", true},
		added("ip rule add priority 0 table local type prohibit", true), added("ip -6 rule add priority 9 dport 9 blackhole", true),
		{"ip link add name mv link a up type macvlan mode passthru\nsysctl net.ipv4.conf.mv.forwarding=0", "ip link del dev mv", true},
		{"nft add table inet i ; add chain inet i c { type filter hook ingress device a priority 0 ; policy drop ; }", "nft delete table inet i", true},

		{"ip xfrm policy setdefault in block", "ip xfrm policy setdefault in accept", false},
		added("ip rule add priority 5 iif lo blackhole", false),
		{"ip link add name nv link b up type macvlan mode bridge", "ip link del dev nv", false},
		{"ip link add name vx up type vxlan id 1 dev a dstport 4789", "ip link del dev vx", false},
		sysctl("ipv4.conf.a.proxy_arp", "1", "0"), sysctl("ipv4.conf.all.disable_policy", "1", "0"), sysctl("ipv4.conf.a.drop_unicast_in_l2_multicast", "1", "0"),
		sysctl("ipv4.conf.all.src_valid_mark", "1", "0"), sysctl("ipv4.conf.b.arp_ignore", "2", "0"), sysctl("ipv6.conf.a.accept_ra", "2", "1"),
		sysctl("ipv6.conf.all.seg6_enabled", "1", "0"), sysctl("ipv6.conf.b.hop_limit", "1", "64"),
	},
}

// probe sends packets into a, and reports whether Linux passes them all out of b in time.
func probe(t *testing.T, mode spec.Mode, patience time.Duration) bool {
	t.Helper()
	open := func(name string) int {
		d, err := net.InterfaceByName(name)
		nstest.Must(t, err)
		fd, err := afpacket.Socket(d.Index)
		nstest.Must(t, errors.Join(err, afpacket.Listen(fd, d.Index)))
		t.Cleanup(func() { go unix.Close(fd) }) // closing waits for an RCU grace period
		return fd
	}
	x, y := open("x"), open("y")
	var missing [][]byte
	for i, addresses := range [][2]string{{"198.18.1.2", "198.18.2.2"}, {"2001:db8:1::2", "2001:db8:2::2"}} {
		p := craft.Packet{
			FromMAC: net.HardwareAddr{2, 0, 0, 0, 1, byte(rand.Uint32())}, ToMAC: net.HardwareAddr{2, 0, 0, 0, 0, byte(2 + i)}, TTL: 9, FromPort: 9, ToPort: 9,
			From: netip.MustParseAddr(addresses[0]), To: netip.MustParseAddr(addresses[1]), Payload: fmt.Append(nil, "probe ", rand.Uint64()),
		}
		if mode == spec.Route {
			p.ToMAC = net.HardwareAddr{2, 0, 0, 0, 0, 0x0a}
		}
		_, err := unix.Write(x, p.Bytes())
		nstest.Must(t, err)
		missing = append(missing, p.Payload)
	}
	buffer := make([]byte, 2048)
	for deadline := time.Now().Add(patience); len(missing) > 0 && time.Now().Before(deadline); {
		if n, err := unix.Read(y, buffer); err == nil {
			missing = slices.DeleteFunc(missing, func(payload []byte) bool { return bytes.Contains(buffer[:n], payload) })
		} else {
			time.Sleep(time.Millisecond)
		}
	}
	return len(missing) == 0
}

// enter makes a mode's set-up, and returns what surveys it.
func enter(t *testing.T, mode spec.Mode) (reasons func() []string) {
	t.Helper()
	nstest.Enter(t, setUps[mode])
	s := new(Surveyor)
	t.Cleanup(func() { s.Close() })
	if !slices.ContainsFunc(make([]int, 100), func(int) bool { return probe(t, mode, 50*time.Millisecond) }) { // the links take a moment
		t.Fatal("Linux forwards nothing")
	}
	return func() []string {
		a, err1 := netdev.Probe("a")
		b, err2 := netdev.Probe("b")
		links, err3 := netdev.ListLinks()
		nstest.Must(t, errors.Join(err1, err2, err3))
		return s.Survey(mode, []netdev.Device{a, b}, links).Reasons(false)
	}
}

// The fast path passes every probe. So it may be taken only where Linux does too, and
// for speed it must be taken wherever the settings are harmless.
func TestTheFastPathIsTakenJustWhereLinuxForwards(t *testing.T) {
	for mode, all := range settings {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			reasons := enter(t, mode)
			try := func(chosen ...setting) {
				blocks := false
				for _, s := range chosen {
					nstest.Run(t, s.on)
					blocks = blocks || s.blocks
				}
				found, patience := reasons(), 20*time.Millisecond
				if len(found) == 0 {
					patience = 3 * time.Second
				}
				passes := probe(t, mode, patience)
				switch {
				case len(found) == 0 && !passes:
					t.Errorf("the fast path would forward what Linux blocks with %+v", chosen)
				case len(found) > 0 && !blocks:
					t.Errorf("Linux would forward because of %q, with only %+v", found, chosen)
				case passes && blocks && len(chosen) == 1:
					t.Errorf("%+v does not block, so it tests nothing", chosen)
				}
				for _, s := range slices.Backward(chosen) {
					nstest.Run(t, s.off)
				}
			}
			for _, s := range all {
				try(s)
			}
			random := rand.New(rand.NewPCG(20, 1))
			for range *mixtures {
				var chosen []setting
				for _, i := range random.Perm(len(all)) {
					if odds := map[bool]int{true: 12, false: 3}[all[i].blocks]; random.IntN(odds) == 0 {
						chosen = append(chosen, all[i])
					}
				}
				try(chosen...)
			}
			try()
		})
	}
}

func TestAnUnknownOptionCountsOnlyWhenItIsOn(t *testing.T) {
	for value, want := range []int{0, 1} {
		var f Findings
		const unknown = 200
		portOptions.judge(&f, "a", append(binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, 5), unknown), byte(value)))
		if len(f.Reasons(false)) != want || len(f.Reasons(true)) != 0 {
			t.Errorf("at %d it gives %+v", value, f)
		}
	}
}
