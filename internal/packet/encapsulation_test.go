package packet

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// tunnels wrap an untagged frame, with gopacket's lengths and checksums.
var tunnels = map[string]func(inner []byte, id uint16) []byte{
	"VXLAN": func(inner []byte, id uint16) []byte {
		return overIPv4(id, &layers.UDP{DstPort: 8472}, gopacket.Payload(append([]byte{8, 7: 0}, inner...)))
	},
	"Geneve with an option": func(inner []byte, id uint16) []byte {
		return overIPv4(id, &layers.UDP{DstPort: 6081}, gopacket.Payload(append([]byte{1, 0, 0x65, 0x58, 11: 0}, inner...)))
	},
	"GRE with a key and a checksum": func(inner []byte, id uint16) []byte {
		gre := &layers.GRE{ChecksumPresent: true, KeyPresent: true, Key: 7, Protocol: layers.EthernetType(be.Uint16(inner[12:]))}
		return overIPv4(id, gre, inner[EthernetSize:])
	},
}

func overIPv4(id uint16, tunnel gopacket.SerializableLayer, payload gopacket.Payload) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 9, Id: id, Protocol: layers.IPProtocolGRE, SrcIP: net.IP{198, 19, 0, 1}, DstIP: net.IP{198, 19, 0, 2}}
	if udp, ok := tunnel.(*layers.UDP); ok {
		ip.Protocol = layers.IPProtocolUDP
		_ = udp.SetNetworkLayerForChecksum(ip)
	}
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, tunnel, payload); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func TestOffloadsInsideTunnels(t *testing.T) {
	const size = 199
	for name, tunnel := range tunnels {
		for _, p := range samples(60) {
			p.Tags, p.Payload = 0, append(p.Payload, make([]byte, size-len(p.Payload)%size+30)...)
			inner := p.Bytes()
			want := tunnel(inner, 0)
			ip := FindIP(inner)
			protocol, offset := ip.transport()
			transportAt := len(want) - len(ip) + offset

			// The sender's tunnel checksum allows for the inner one that it leaves undone.
			frame := slices.Clone(want)
			be.PutUint16(frame[transportAt+ChecksumField(protocol):], ip.PseudoSum(protocol, len(ip)-offset))
			undone := slices.Clone(frame[len(frame)-len(ip):])
			if FinishOffloaded(frame); !bytes.Equal(frame, want) {
				t.Fatalf("%s: finished %x, want %x", name, frame[:130], want[:130])
			}
			if frame = tunnel(append(inner[:EthernetSize], undone...), 0); FindIP(frame)[9] == UDP {
				meant := slices.Clone(frame)
				if FinishOffloaded(frame); !bytes.Equal(frame, meant) {
					t.Fatalf("%s: a payload under a right checksum was changed", name)
				}
			}

			var s Segmenter
			if !s.Reset(want, transportAt, size) {
				t.Fatalf("%s: refused", name)
			}
			for i, payload := 0, p.Payload; len(payload) > 0; i++ {
				segment := p
				segment.Payload, payload = payload[:min(size, len(payload))], payload[min(size, len(payload)):]
				segment.ID, segment.Sequence = p.ID+uint16(i), p.Sequence+uint32(i*size)
				if got := s.Cut(nil); !bytes.Equal(got, tunnel(segment.Bytes(), uint16(i))) {
					t.Fatalf("%s: segment %d is %x", name, i, got[:100])
				}
			}
		}
	}
}
