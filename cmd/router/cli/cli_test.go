package cli

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
	"github.com/weir-router/weir/internal/nettest/craft"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		"router": Main,
		// status runs the router and prints its exit status, which scripts cannot see.
		"status": func() { println("exit", execute()) },
	})
}

func TestCommands(t *testing.T) {
	testscript.Run(t, testscript.Params{Dir: "testdata", Setup: func(env *testscript.Env) error {
		env.Setenv("GORACE", "atexit_sleep_ms=0")
		// Two seconds at 12 Mbit/s, from 198.18.0.1 to .2 and .3 in turn.
		var file bytes.Buffer
		mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
		w := pcap.NewWriter(&file, false)
		for i := range int64(2000) {
			data := craft.Packet{FromMAC: mac, ToMAC: mac, From: netip.MustParseAddr("198.18.0.1"), To: netip.AddrFrom4([4]byte{198, 18, 0, 2 + byte(i%2)}), Payload: make([]byte, 1458)}.Bytes()
			if err := w.Write(pcap.Packet{Time: time.Unix(1e9, i*1e6), Link: pcap.Ethernet, Data: data[:60], Length: 1500}); err != nil {
				return err
			}
		}
		if err := os.WriteFile(env.WorkDir+"/cut.pcap", file.Bytes()[:24+76*10+30], 0o600); err != nil {
			return err
		}
		return os.WriteFile(env.WorkDir+"/in.pcap", file.Bytes(), 0o600)
	}})
}
