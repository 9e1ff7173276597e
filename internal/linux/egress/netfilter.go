package egress

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Mark is the firewall mark of the router's own AF_PACKET transmissions, which
// meet the Netfilter hook although they bypass the qdisc.
const Mark = 0x77656972 // "weir"

// A priority of leastAddress or more is a stashed IPv4 address, or noAddress.
const leastAddress, noAddress = 1 << 24, 1<<32 - 1

// labelledMAC starts a source MAC that has been replaced by a stashed address.
const labelledMAC = "\xfd\xfe"

const sourceMACAt = 6

var native = binary.NativeEndian

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }
func equals(value ...byte) expr.Any  { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }

// swap converts the register between host and network order.
var swap = &expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4}

func compare(op expr.CmpOp, to uint32) []expr.Any {
	return []expr.Any{swap, &expr.Cmp{Op: op, Register: 1, Data: binary.BigEndian.AppendUint32(nil, to)}}
}

// stashSources adds, last at the forward hook, which comes before source NAT:
//
//	oif PORT meta priority set ip saddr
//
// It sees what the entry programs cannot: packets from other interfaces and out of
// tunnels, and all packets where there is no BPF. On the way straight out of a port
// the priority has no other use, since the port's qdisc is skipped. With ipv6 those
// packets get noAddress, which says only that they were forwarded.
func stashSources(port int, ipv6 bool) (netdev.Undo, error) {
	const sourceAt = 12
	set := &expr.Meta{Key: expr.MetaKeyPRIORITY, SourceRegister: true, Register: 1}
	leaving := func(family byte, then ...expr.Any) []expr.Any {
		return append([]expr.Any{meta(expr.MetaKeyOIF), equals(native.AppendUint32(nil, uint32(port))...), meta(expr.MetaKeyNFPROTO), equals(family)}, then...)
	}
	rules := [][]expr.Any{leaving(unix.NFPROTO_IPV4, &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: sourceAt, Len: 4}, swap, set)}
	if ipv6 {
		rules = append(rules, leaving(unix.NFPROTO_IPV6, &expr.Immediate{Register: 1, Data: native.AppendUint32(nil, noAddress)}, set))
	}
	table, err := firewall.NewOwnedTable(nftables.TableFamilyINet, port, "-sources")
	if err != nil {
		return nil, err
	}
	if err := table.AddChain(&nftables.Chain{Name: "forward", Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityLast}, rules...); err != nil {
		return nil, errors.Join(err, table.Close())
	}
	return table.Close, nil
}

// forwardByNetfilter adds a last chain at the device's egress. That passes the router's
// own packets and the machine's PTP, and sends the rest to the TAP. nftables cannot
// lengthen a packet, so a stashed source takes the place of the source MAC.
func forwardByNetfilter(d netdev.Device, tap int, routed bool) (netdev.Undo, error) {
	accept := &expr.Verdict{Kind: expr.VerdictAccept}
	ownAndShort := func(then ...expr.Any) []expr.Any { // only a packet with a socket has a user
		return append(append([]expr.Any{meta(expr.MetaKeySKUID), meta(expr.MetaKeyLEN)}, compare(expr.CmpOpLte, longestPTP)...), then...)
	}
	writeMAC := func(at, size uint32) expr.Any {
		return &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: sourceMACAt + at, Len: size}
	}
	rules := [][]expr.Any{
		{meta(expr.MetaKeyMARK), equals(native.AppendUint32(nil, Mark)...), accept},
		ownAndShort(meta(expr.MetaKeyPROTOCOL), equals(unix.ETH_P_1588>>8, unix.ETH_P_1588&0xff), accept),
		ownAndShort(meta(expr.MetaKeyL4PROTO), equals(unix.IPPROTO_UDP),
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}, equals(ptpEventPort>>8, ptpEventPort&0xff), accept),
	}
	if routed {
		stashed := append([]expr.Any{
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: sourceMACAt, Len: 6}, equals(d.MAC...), meta(expr.MetaKeyPRIORITY),
		}, compare(expr.CmpOpGte, leastAddress)...)
		rules = append(rules, append(stashed, writeMAC(2, 4), &expr.Immediate{Register: 1, Data: []byte(labelledMAC)}, writeMAC(0, 2)))
	}
	table, err := firewall.NewOwnedTable(nftables.TableFamilyNetdev, d.Index, "")
	if err != nil {
		return nil, err
	}
	chain := &nftables.Chain{Name: "egress", Hooknum: nftables.ChainHookEgress, Priority: nftables.ChainPriorityLast, Device: d.Name}
	if err = table.AddChain(chain, rules...); err == nil {
		err = table.AddForward(chain, tap)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("this needs Linux 5.16 and the nft_fwd_netdev module: %w", err), table.Close())
	}
	return table.Close, nil
}

// readMAC is Redirect.Unlabel for the Netfilter hook. It puts the port's MAC back.
func readMAC(data []byte, o *frame.Origin, port *[6]byte) {
	*o = frame.Origin{Entry: frame.Own}
	if len(data) < sourceMACAt+6 || string(data[sourceMACAt:][:2]) != labelledMAC {
		return
	}
	o.Entry = frame.Forwarded
	if address := data[sourceMACAt+2:][:4]; native.Uint32(address) != noAddress {
		o.AddressLen = uint8(copy(o.Address[:], address))
	}
	copy(data[sourceMACAt:], port[:])
}
