package survey

import (
	"errors"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/spec"
)

func TestWhatMakesLinuxForward(t *testing.T) {
	const onBridge = "ip link add br0 up type bridge\nip link set dev a master br0\nip link set dev b master br0\n"
	chain := func(family, hook string) string {
		return strings.NewReplacer("F", family, "H", hook).Replace("nft add table F t ; add chain F t c { type filter hook H priority 0 ; } ; add rule F t c counter\n")
	}
	for name, c := range map[string]struct {
		mode     spec.Mode
		commands string
		want     string // in the reasons, or "" for none
	}{
		"nothing":               {spec.Route, "", ""},
		"input rules":           {spec.Route, chain("inet", "input") + "iptables-legacy -A INPUT -j DROP", ""},
		"an empty chain":        {spec.Route, "nft add table ip t ; add chain ip t c { type filter hook forward priority 0 ; }", ""},
		"a rule for lo":         {spec.Route, "ip rule add iif lo table 5", ""},
		"an empty clsact":       {spec.Route, "tc qdisc add dev a clsact", ""},
		"prerouting":            {spec.Route, chain("ip6", "prerouting"), "ip6 t c"},
		"netdev":                {spec.Route, chain("netdev", "ingress device a"), "netdev t c"},
		"legacy NAT":            {spec.Route, "iptables-legacy -t nat -A POSTROUTING -j ACCEPT", "nat POSTROUTING"},
		"an ingress filter":     {spec.Route, "tc qdisc add dev a ingress\ntc filter add dev a ingress u32 match u32 0 0 flowid 1:1", "programs on a"},
		"a sysctl":              {spec.Route, "sysctl net.ipv4.conf.b.route_localnet=1", "conf/b/route_localnet=1"},
		"enslaved later":        {spec.Route, onBridge, "a belongs to br0"},
		"bare ports":            {spec.Bridge, chain("inet", "forward") + chain("bridge", "forward"), ""},
		"a plain Linux bridge":  {spec.Bridge, onBridge, ""},
		"bridge rules":          {spec.Bridge, onBridge + chain("bridge", "forward"), "bridge t c"},
		"br_netfilter":          {spec.Bridge, onBridge + chain("inet", "forward") + "sysctl net.bridge.bridge-nf-call-iptables=1", "inet t c"},
		"IP rules, not bridged": {spec.Bridge, onBridge + chain("inet", "forward") + "sysctl -e net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0", ""},
	} {
		t.Run(name, func(t *testing.T) {
			nstest.Enter(t, nstest.Veth+c.commands)
			a, err1 := netdev.Probe("a")
			b, err2 := netdev.Probe("b")
			links, err3 := netdev.ListLinks()
			ours, err4 := firewall.DropRouted(a.Index, [6]byte{})
			nstest.Must(t, errors.Join(err1, err2, err3, err4))
			defer ours.Close()
			var s Surveyor
			defer s.Close()
			got := strings.Join(s.Survey(c.mode, []netdev.Device{a, b}, links).Reasons(false), ", ")
			if !strings.Contains(got, c.want) || c.want == "" && got != "" {
				t.Errorf("the reasons are %q, want %q", got, c.want)
			}
		})
	}
}
