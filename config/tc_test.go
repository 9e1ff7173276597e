package config

import (
	"regexp"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/text/tcwords"
)

// settingsOf reads KEY=VALUE pairs between commas.
func settingsOf(pairs string) (settings []Setting) {
	for pair := range strings.SplitSeq(pairs, ",") {
		key, text, _ := strings.Cut(pair, "=")
		settings = append(settings, Setting{Key: key, Text: text})
	}
	return settings
}

func TestValuesThatTcReadsOtherwiseAreWarnedOf(t *testing.T) {
	for pairs, want := range map[string]string{
		"loss=0.5":                               `loss: 0.5 is read as 50%, and netem would read it as 0.5%; write "50%" or "0.5%"`,
		"duplicate=0.07":                         "read as 7%,",
		"corrupt=.1":                             "read as 10%,",
		"reorder=0.25,delay=1ms":                 "read as 25%,",
		"framing=docsis,overhead=18":             "costs 36 bytes more than its IP length, where tc would charge 18; leave overhead out, or write the whole of it with framing=noatm and mpu=64",
		"framing=pppoe-ptm,overhead=4":           "framing=ptm",
		"aqm=cake,overhead=18":                   "write framing=noatm",
		"overhead=18,mpu=64":                     "write framing=noatm",
		"aqm=pie,beta=20":                        "for tc's 20 write 1.25",
		"aqm=droptail,limit=30000":               "take 36 s to send; if it is bytes, as in tc's tbf and red, write 20",
		"name=dual-srchost":                      "write isolate=sources",
		"name=10ms":                              "write jitter=10ms",
		"loss=0.5%,duplicate=0,name=lan":         "",
		"framing=atm,overhead=40":                "",
		"framing=docsis":                         "",
		"overhead=24":                            "",
		"aqm=cake,overhead=24,framing=raw":       "",
		"aqm=pie,alpha=25,target=15us":           "",
		"aqm=betared,alpha=2":                    "",
		"aqm=fq-codel,limit=10240":               "",
		"aqm=droptail,limit=30000,rate=1000mbit": "",
	} {
		_, warnings, err := OnePort("p", settingsOf("rate=10mbit,"+pairs))
		if got := strings.Join(warnings, "\n"); err != nil || len(warnings) > 1 || !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: %v, with the warnings %q; want %q", pairs, err, got, want)
		}
	}
	p, _, _ := OnePort("p", settingsOf("loss=0.5,framing=docsis,overhead=18"))
	if p.Loss != 0.5 || p.Overhead != 18 {
		t.Errorf("the meanings have changed: %+v", p)
	}
}

func TestRefusalsOfTcsWordsNameWeirsWay(t *testing.T) {
	for pairs, want := range map[string]string{
		"isolate=dual-srchost":              "write isolate=sources",
		"isolate=flowblind":                 "write isolate=none",
		"Triple_Isolate=true":               "write isolate=hosts",
		"rate=unlimited":                    "write rate=none",
		"rtt=50ms":                          "write interval",
		"aqm=cake,interval=metro":           "write interval=10ms and target=500us",
		"aqm=cake,diffserv=diffserv8":       "write diffserv=diffserv4",
		"aqm=netem":                         "which any port takes",
		"delay=100ms 10ms":                  "write delay=100ms and jitter=10ms",
		"delay=100ms 10ms 25%":              "write delay=100ms and jitter=10ms",
		"delay=100ms distribution normal":   "always uniform",
		"loss=random 1%":                    "as in loss=1%",
		"loss=gemodel 1% 10%":               "loss_burst=3",
		"loss=1% 25%":                       "loss_burst=3",
		"reorder=25% 50%":                   "the first share alone",
		"framing=docsis overhead 22":        "overhead is a key of its own",
		"framing=ethernet ether-vlan nonat": "always sees through",
		"docsis=true":                       "write framing=docsis",
		"min=30000":                         "min_th, in packets and not bytes",
	} {
		if _, _, err := OnePort("p", settingsOf("rate=10mbit,"+pairs)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", pairs, err, want)
		}
	}
}

// The words are those of tc's help for each qdisc.
func TestEachWordOfTcIsAKeyOrHasAdviceThatWorks(t *testing.T) {
	const words = `bandwidth unlimited autorate-ingress rtt datacentre lan metro regional internet oceanic satellite interplanetary
		besteffort diffserv8 diffserv4 diffserv3 precedence flowblind srchost dsthost hosts flows dual-srchost dual-dsthost triple-isolate
		nat nonat wash nowash split-gso no-split-gso ack-filter ack-filter-aggressive no-ack-filter memlimit fwmark ptm atm noatm overhead
		conservative raw mpu ingress egress pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap bridged-vcmux bridged-llcsnap ipoa-vcmux
		ipoa-llcsnap pppoe-ptm bridged-ptm docsis ethernet ether-vlan
		limit delay distribution corrupt duplicate loss random state gemodel ecn reorder gap rate slot seed burst peakrate latency linklayer
		min max avpkt adaptive probability harddrop nodrop qevent memory_limit target interval quantum noecn ce_threshold drop_batch
		tupdate alpha beta bytemode nobytemode dq_rate_estimator`
	pair := regexp.MustCompile(`(\w+)=("[^"]+"|[\w.%-]+)`)
	for word := range strings.FieldsSeq(words) {
		advice := tcwords.Advice(word)
		if isKey := index(portKeys, strings.ReplaceAll(word, "-", "_")) >= 0; isKey == (advice != "") {
			t.Errorf("%s: is a key: %v; the advice is %q", word, isKey, advice)
		}
		for _, m := range pair.FindAllStringSubmatch(advice, -1) {
			base := map[string]string{"count": "rate=1mbit", "aqm": "rate=1mbit", "rate": "delay=0"}[m[1]]
			if base == "" {
				base = "rate=1mbit,delay=1ms,aqm=cake,interval=1s,target=10us"
			}
			if _, _, err := OnePort("p", settingsOf(base+","+m[1]+"="+strings.Trim(m[2], `"`))); err != nil && m[2] != "FILE" {
				t.Errorf("%s: the advice %s is refused: %v", word, m[0], err)
			}
		}
	}
}
