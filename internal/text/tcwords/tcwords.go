// Package tcwords names Weir's way for the words of tc's cake, netem, tbf, red, pie,
// codel and fq_codel that it spells otherwise or lacks.
package tcwords

import (
	"fmt"
	"strings"

	"github.com/weir-router/weir/internal/text/suggest"
	"github.com/weir-router/weir/internal/text/units"
)

// ways gives Weir's way for each of some words, which are between spaces.
var ways = map[string]string{
	// cake
	"bandwidth":                  `write rate, as in rate=100mbit`,
	"unlimited":                  `write rate=none, or leave rate out`,
	"autorate-ingress":           "Weir does not estimate the rate; a script can follow it with `router set PORT rate=…`",
	"rtt":                        `write interval, with target at a twentieth of it, as in interval=100ms and target=5ms; to emulate a round trip, give each port half of it as delay`,
	"datacentre":                 `write interval=100us and target=10us`,
	"lan":                        `write interval=1ms and target=50us`,
	"metro":                      `write interval=10ms and target=500us`,
	"regional":                   `write interval=30ms and target=1.5ms`,
	"internet":                   `write interval=100ms and target=5ms, which are the defaults`,
	"oceanic":                    `write interval=300ms and target=15ms`,
	"satellite":                  `write interval=1s and target=50ms`,
	"interplanetary":             `for queues that are isolated and not managed, write aqm=droptail and isolate=hosts`,
	"flowblind":                  `write isolate=none`,
	"srchost dual-srchost":       `write isolate=sources`,
	"dsthost dual-dsthost":       `write isolate=destinations`,
	"hosts triple-isolate":       `write isolate=hosts, which is fair to the hosts at both ends`,
	"nat nonat":                  `leave it out; isolate=hosts always sees through this machine's NAT`,
	"besteffort":                 `write diffserv=besteffort`,
	"diffserv3":                  `write diffserv=diffserv3`,
	"diffserv4":                  `write diffserv=diffserv4`,
	"diffserv8 precedence":       `Weir has at most four tins; write diffserv=diffserv4`,
	"fwmark":                     `Weir chooses tins by DSCP alone; have the firewall set that`,
	"no-split-gso":               `Weir always shapes packets at their size on the wire; leave it out`,
	"egress nowash":              `that is the default; leave it out`,
	"split-gso":                  `Weir always does so; leave it out`,
	"no-ack-filter":              `write ack_filter=off`,
	"ack-filter-aggressive":      `write ack_filter=aggressive`,
	"memlimit memory_limit":      `write limit, which is in packets`,
	"ether-vlan":                 `write it after the link in framing, as in framing="ethernet ether-vlan"`,
	"linklayer cellsize":         `write framing, as in framing=atm`,
	"netem":                      `write its settings, such as delay=20ms and loss=1%, which any port takes`,
	"tbf htb":                    `write rate, as in rate=100mbit, with aqm=droptail for an unmanaged queue`,
	"distribution":               `Weir's jitter is always uniform; write jitter alone`,
	"random":                     `write the share alone, as in loss=1%`,
	"gemodel state":              `write the overall share and the mean run of losses, as in loss=1% and loss_burst=3`,
	"gap":                        `Weir reorders at random; write the share, as in reorder=20%`,
	"slot":                       `for a link that sends in bursts, write trace=FILE`,
	"latency":                    `for tbf's bound on the queue write limit, in packets; to add a delay, write delay`,
	"peakrate minburst maxburst": `Weir has one token bucket; write burst, in bytes`,
	// red, pie, codel and fq_codel
	"min":                 `write min_th, in packets and not bytes`,
	"max":                 `write max_th, in packets and not bytes`,
	"avpkt":               `write mean_packet`,
	"probability":         `write max_p`,
	"adaptive":            `write aqm=ared`,
	"harddrop":            `Weir always does so; leave it out`,
	"nodrop":              `Weir drops the packets that it cannot mark; write ecn=true alone`,
	"noecn":               `write ecn=false, which is the default`,
	"bytemode nobytemode": `a RED curve has count=bytes and count=packets, and Weir's pie has no such choice`,
	"ce_threshold ce_threshold_selector drop_batch dq_rate_estimator no_dq_rate_estimator qevent": `Weir has no such setting; leave it out`,
}

// links are the words that name a link in both, and that Weir takes as a value of framing.
const links = "raw noatm atm ptm conservative pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap bridged-vcmux bridged-llcsnap " +
	"ipoa-vcmux ipoa-llcsnap pppoe-ptm bridged-ptm docsis ethernet"

func find(word, among string) (found string) {
	for candidate := range strings.FieldsSeq(among) {
		if suggest.Fold(candidate) == suggest.Fold(word) {
			return candidate
		}
	}
	return ""
}

// Advice returns Weir's way for a word that was given as a key, a flag or an argument,
// or "" if the word is not tc's.
func Advice(word string) string {
	if link := find(word, links); link != "" {
		return fmt.Sprintf("%s is tc's word: write framing=%[1]s", link)
	}
	for words, way := range ways {
		if found := find(word, words); found != "" {
			return fmt.Sprintf("%s is tc's word: %s", found, way)
		}
	}
	if d, err := units.Duration(word); err == nil && d > 0 {
		return fmt.Sprintf("where netem takes a second time after the delay, write jitter=%v", d)
	}
	return ""
}

// ValueAdvice returns Weir's way for a value that a port's key has refused, or "" if
// the value is not in tc's manner.
func ValueAdvice(key, value string) string {
	words := strings.Fields(value)
	if len(words) == 0 {
		return ""
	}
	if key == "delay" && len(words) > 1 {
		delay, err1 := units.Duration(words[0])
		jitter, err2 := units.Duration(words[1])
		if err1 == nil && err2 == nil {
			return fmt.Sprintf("for netem's delay and jitter write delay=%v and jitter=%v", delay, jitter)
		}
	}
	for i, word := range words {
		_, notTime := units.Duration(word)
		switch {
		case key == "framing" && (find(word, links+" ether-vlan") != ""), notTime == nil:
		case i > 0 && find(word, "overhead mpu") != "":
			return fmt.Sprintf("%s is a key of its own", strings.ToLower(word))
		case Advice(word) != "":
			return Advice(word)
		}
	}
	if len(words) == 2 && strings.HasSuffix(words[0], "%") && strings.HasSuffix(words[1], "%") {
		if key == "loss" {
			return "for netem's correlation write the mean run of losses, as in loss=1% and loss_burst=3"
		}
		return "Weir lacks netem's correlation; write the first share alone"
	}
	return ""
}
