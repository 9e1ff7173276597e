package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
)

// fencePrefix starts the name of each Fence's table.
const fencePrefix = "weir-port-"

// Fence keeps the kernel from forwarding its own copy of what an AF_PACKET port
// receives. It is an nftables table that its netlink socket owns.
type Fence struct{ conn *nftables.Conn }

// RaiseFence fences a device. Frames from the MAC marker still pass.
func RaiseFence(d netdev.Device, marker [6]byte) (*Fence, error) {
	table := &nftables.Table{Family: nftables.TableFamilyINet, Name: fmt.Sprint(fencePrefix, d.Index)}
	var socket *netlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		socket = c
		return nil
	}))
	if err == nil {
		if err = addOwnedTable(socket, table); err == nil {
			err = addFenceRule(conn, table, d.Index, marker)
		}
		if err == nil {
			return &Fence{conn}, nil
		}
		err = errors.Join(err, conn.CloseLasting())
	}
	return nil, fmt.Errorf("route mode over AF_PACKET needs nftables, to keep the kernel from forwarding each packet too; run `modprobe nf_tables`, or use bridge mode: %w", err)
}

// addOwnedTable does by hand what the nftables package has no call for.
func addOwnedTable(socket *netlink.Conn, table *nftables.Table) error {
	const owner = 2 // NFT_TABLE_F_OWNER
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, owner)},
	})
	if err != nil {
		return err
	}
	batch := []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}
	if _, err := socket.SendMessages([]netlink.Message{
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: batch},
		{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: netlink.Request | netlink.Create | netlink.Acknowledge},
			Data:   append([]byte{byte(table.Family), 0, 0, 0}, attributes...),
		},
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: batch},
	}); err != nil {
		return err
	}
	_, err = socket.Receive()
	return err
}

// addFenceRule adds: iif INDEX meta pkttype host ether saddr != MARKER drop.
func addFenceRule(conn *nftables.Conn, table *nftables.Table, index int, marker [6]byte) error {
	chain := conn.AddChain(&nftables.Chain{
		Name: "forward", Table: table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityRaw,
	})
	conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
		&expr.Meta{Key: expr.MetaKeyIIF, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(index))},
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{unix.PACKET_HOST}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: marker[:]},
		&expr.Verdict{Kind: expr.VerdictDrop},
	}})
	return conn.Flush()
}

// Close lets the kernel forward again.
func (f *Fence) Close() error { return f.conn.CloseLasting() }
