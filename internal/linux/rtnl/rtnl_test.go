package rtnl

import (
	"net"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func TestADumpOfLinksHoldsTheLoopback(t *testing.T) {
	want, err := net.InterfaceByName("lo")
	if err != nil {
		t.Fatal(err)
	}
	var index, mtu uint32
	err = Dump(unix.RTM_GETLINK, make([]byte, unix.SizeofIfInfomsg), func(m Message) {
		if attributes := m.Body[unix.SizeofIfInfomsg:]; string(Attribute(attributes, unix.IFLA_IFNAME)) == "lo\x00" {
			index, mtu = Uint32(m.Body[4:]), Uint32(Attribute(attributes, unix.IFLA_MTU))
		}
	})
	if err != nil || int(index) != want.Index || int(mtu) != want.MTU {
		t.Errorf("index %d and MTU %d, %v; want %+v", index, mtu, err, want)
	}
}

func TestAttributesThatAreCutShortYieldOnlyWholeOnes(t *testing.T) {
	header := func(size, kind uint16) []byte { return native.AppendUint16(native.AppendUint16(nil, size), kind) }
	whole := slices.Concat(header(5, 1), []byte("a\x00\x00\x00"), header(8, 2|unix.NLA_F_NESTED), []byte("bcde"))
	for size := range len(whole) + 1 {
		var want [2]string
		if size >= 5 {
			want[0] = "a"
		}
		if size == len(whole) {
			want[1] = "bcde"
		}
		cut := whole[:size:size]
		if got := [2]string{string(Attribute(cut, 1)), string(Attribute(cut, 2))}; got != want {
			t.Errorf("%d bytes: %q, want %q", size, got, want)
		}
	}
}
