package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"

	"github.com/weir-router/weir/status"
)

const tcxPass, tcxDrop = 0, 2

// attachTCX attaches a program that gives every packet one verdict, and returns what removes it.
func attachTCX(n *network, device string, hook ebpf.AttachType, verdict int32) (remove func()) {
	n.t.Helper()
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, verdict), asm.Return()}})
	must(n.t, err)
	defer program.Close()
	port, err := n.Hub.LinkByName(device)
	must(n.t, err)
	var attached link.Link
	must(n.t, n.Hub.Do(func() (err error) {
		attached, err = link.AttachTCX(link.TCXOptions{Interface: port.Attrs().Index, Program: program, Attach: hook})
		return err
	}))
	n.t.Cleanup(func() { attached.Close() })
	return func() { must(n.t, attached.Close()) }
}

// A block stops what a sends to b, and returns what lifts it.
type block struct {
	reason string
	add    func(n *network) (remove func())
}

func byCommands(reason, add, remove string) block {
	return block{reason, func(n *network) func() {
		n.commands(n.Hub, add)
		return func() { n.commands(n.Hub, remove) }
	}}
}

var nftablesBlock = byCommands("inet f c (policy drop)", "nft add table inet f ; add chain inet f c { type filter hook forward priority 0 ; policy drop ; }", "nft delete table inet f")

var blocks = map[string]block{
	"nftables":        nftablesBlock,
	"iptables":        byCommands("ip filter FORWARD", "iptables-nft -A FORWARD -j DROP", "iptables-nft -F"),
	"iptables-legacy": byCommands("iptables-legacy chain filter FORWARD", "iptables-legacy -P FORWARD DROP", "iptables-legacy -P FORWARD ACCEPT"),
	"policy routing":  byCommands("policy routing rule 77", "ip rule add from 198.18.1.0/24 blackhole priority 77", "ip rule del priority 77"),
	"IPsec":           byCommands("IPsec", "ip xfrm policy add src 198.18.1.0/24 dst 198.18.2.0/24 dir fwd action block", "ip xfrm policy flush"),
	"IPsec default":   byCommands("IPsec default", "ip xfrm policy setdefault fwd block", "ip xfrm policy setdefault fwd accept"),
	"tc": byCommands("tc filters or tcx programs on b",
		"tc qdisc add dev b clsact\ntc filter add dev b egress protocol ip u32 match u32 0 0 action mirred egress redirect dev lo", "tc qdisc del dev b clsact"),
	"tcx ingress": {"tcx programs on a", func(n *network) func() { return attachTCX(n, "a", ebpf.AttachTCXIngress, tcxDrop) }},
	"tcx egress":  {"tcx programs on b", func(n *network) func() { return attachTCX(n, "b", ebpf.AttachTCXEgress, tcxDrop) }},
}

// enforce adds a block under a stream, checks that nothing crosses it once the
// router has seen it, and that the fast path returns when it goes.
func (n *network) enforce(b block, s *stream) {
	n.t.Helper()
	remove := b.add(n)
	n.awaitPath(status.LinuxPath)
	eventually(n.t, patience, "100 packets in a row do not cross "+b.reason, func() bool {
		sent, received := s.sent.Load(), s.received.Load()
		eventually(n.t, patience, "the stream goes on", func() bool { return s.sent.Load() > sent+100 })
		return s.received.Load() == received
	})
	contains(n.t, new(n.status()).Table(), "path: linux", b.reason)
	remove()
	n.awaitPath(status.FastPath)
	received, forwarded := s.received.Load(), n.forwarded()
	eventually(n.t, patience, "the fast path forwards again", func() bool { return s.received.Load() > received+20 && n.forwarded() > forwarded+20 })
}

func TestRulesTakeEffect(t *testing.T) {
	t.Parallel()
	needXDP(t)
	for name, b := range blocks {
		for _, io := range []string{"xdp", "packet"} {
			if io == "packet" && name != "nftables" && name != "tcx egress" { // the sockets do not care which rule it is
				continue
			}
			t.Run(io+"/"+name, func(t *testing.T) {
				t.Parallel()
				n := routed4(t).start("--io", io).warm()
				n.enforce(b, n.startStream(1, 500, 100))
				contains(t, n.router.Output(), "Linux forwards", b.reason, "the fast path forwards")
			})
		}
	}
}

func TestBypassFirewallKeepsTheFastPathAndSaysSo(t *testing.T) {
	t.Parallel()
	n := routed4(t).warm()
	run(t, n.Hub, "nft add table inet i ; add chain inet i in { type filter hook input priority 0 ; } ; add rule inet i in tcp dport 23 drop")
	contains(t, run(t, n.Hub, "%s doctor a b", binary), "the path is fast: no rule applies")
	nftablesBlock.add(n)
	contains(t, run(t, n.Hub, "%s doctor a b", binary), "the path is linux", nftablesBlock.reason)
	n.start("--bypass-firewall").warm()
	contains(t, n.router.Output(), nftablesBlock.reason)
	contains(t, new(n.status()).Table(), "path: fast", "WARNING: forwarded packets skip", nftablesBlock.reason)
}

func TestAStatefulFirewallPassesWhatItPassesOnLinux(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		n := routed4(t)
		nftablesBlock.add(n)
		run(t, n.Hub, "nft add rule inet f c ct state established accept ; add rule inet f c iifname a accept")
		n.start("--io", io)
		transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 1<<20)
		if _, err := try(t, n.b.Host, "ping -c 1 -W 0.3 %v", n.a.IPv4); err == nil || n.out().FromKernel < 700 {
			t.Errorf("a ping from outside gave %v, and %d packets were shaped", err, n.out().FromKernel)
		}
	})
}

// ingredients are devices and rules that bear on the packets of differentialPackets.
var ingredients = []string{
	"nft add table inet m ; add chain inet m f { type filter hook forward priority 0 ; } ; add rule inet m f meta l4proto tcp drop",
	"nft add table inet r ; add chain inet r f { type filter hook forward priority 1 ; } ; add rule inet r f meta length > 900 reject",
	"nft add table ip d ; add chain ip d p { type filter hook postrouting priority 0 ; } ; add rule ip d p ip dscp set 10",
	"nft add table ip s ; add chain ip s p { type nat hook prerouting priority -100 ; } ; add rule ip s p ip daddr 198.19.2.0/24 dnat to 198.19.0.1",
	"ip route add default via 198.18.2.10 table 7\nip rule add from 198.19.128.0/23 table 7",
	"ip link add mv link b up address 02:00:00:00:00:1b type macvlan\nip neigh add 198.18.2.9 lladdr 02:00:00:00:02:09 dev mv\n" +
		"ip route replace 198.19.0.0/24 via 198.18.2.9 dev mv onlink",
	"ip link add ona link a up address 02:00:00:00:00:77 type macvlan",
	"ip link set dev b mtu 1300",
	"tc qdisc add dev b clsact\ntc filter add dev b egress protocol ip u32 match ip protocol 17 0xff action mirred egress redirect dev c",
	"ip route replace 198.19.6.0/24 dev lo metric 1",
}

// On generated mixtures of devices, rules and packets, what arrives is what Linux
// delivers, and it never comes faster than the rate.
func TestMixturesAgreeWithLinux(t *testing.T) {
	t.Parallel()
	needXDP(t)
	const mbit, burst = 20, 3000
	for seed := range uint64(*mixtures) {
		random := rand.New(rand.NewPCG(seed, 13))
		var chosen []string
		for _, i := range random.Perm(len(ingredients))[:1+random.IntN(4)] {
			chosen = append(chosen, ingredients[i])
		}
		frames := differentialPackets()[500*(seed%6):][:500]
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			outcome := func(t *testing.T, io string) []map[string]int {
				n := differentialNetwork(t, "0")
				n.commands(n.Hub, strings.Join(chosen, "\n"))
				if io != "" {
					n.start("--io", io, "--kernel-pps", "1000000", "--rate", fmt.Sprint(mbit, "mbit"), "--aqm", "droptail", "--limit", "3000", "--burst", fmt.Sprint(burst))
				}
				return n.deliveries(frames, func(leaf int, bytes int, took time.Duration) {
					if io != "" && leaf < 2 && float64(bytes-burst-1514)*8/took.Seconds() > mbit*1e6 {
						t.Errorf("leaf %d got %d bytes in %v", leaf, bytes, took)
					}
				})
			}
			want := outcome(t, "")
			eachIO(t, func(t *testing.T, io string) {
				if agree(t, outcome(t, io), want); t.Failed() {
					t.Log(strings.Join(chosen, "\n"))
				}
			})
		})
	}
}

var mixtures = flag.Int("mixtures", 6, "how many set-ups TestMixturesAgreeWithLinux generates")
