package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ownedPrefix starts the name of each of our tables.
const ownedPrefix = "weir-port-"

// dial connects to nftables. The socket is for what the nftables package has no call for.
func dial() (conn *nftables.Conn, socket *netlink.Conn, err error) {
	conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		socket = c
		return nil
	}))
	return conn, socket, err
}

// OwnedTable is an nftables table that belongs to its netlink socket. Nobody else
// can change or flush it, and it goes when it is closed or the process ends.
type OwnedTable struct {
	table  *nftables.Table
	conn   *nftables.Conn
	socket *netlink.Conn
}

// NewOwnedTable makes a table of one family for the port with this index. The suffix
// tells it from the port's others.
func NewOwnedTable(family nftables.TableFamily, port int, suffix string) (_ *OwnedTable, err error) {
	const owner = 2 // NFT_TABLE_F_OWNER
	t := &OwnedTable{table: &nftables.Table{Family: family, Name: fmt.Sprint(ownedPrefix, port, suffix)}}
	if t.conn, t.socket, err = dial(); err != nil {
		return nil, err
	}
	if err := t.commit(unix.NFT_MSG_NEWTABLE, func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_TABLE_NAME, t.table.Name)
		a.Uint32(unix.NFTA_TABLE_FLAGS, owner)
	}); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

// AddChain adds a filter chain and its rules.
func (t *OwnedTable) AddChain(chain *nftables.Chain, rules ...[]expr.Any) error {
	chain.Table, chain.Type = t.table, nftables.ChainTypeFilter
	t.conn.AddChain(chain)
	for _, rule := range rules {
		t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: rule})
	}
	return t.conn.Flush()
}

// AddForward ends a chain with: fwd to DEVICE.
func (t *OwnedTable) AddForward(chain *nftables.Chain, device int) error {
	load, err := expr.Marshal(byte(t.table.Family), &expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(device))})
	if err != nil {
		return err
	}
	return t.commit(unix.NFT_MSG_NEWRULE, func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_RULE_TABLE, t.table.Name)
		a.String(unix.NFTA_RULE_CHAIN, chain.Name)
		a.Nested(unix.NFTA_RULE_EXPRESSIONS, func(list *netlink.AttributeEncoder) error {
			list.Bytes(unix.NLA_F_NESTED|unix.NFTA_LIST_ELEM, load)
			list.Nested(unix.NFTA_LIST_ELEM, func(e *netlink.AttributeEncoder) error {
				e.String(unix.NFTA_EXPR_NAME, "fwd")
				e.Nested(unix.NFTA_EXPR_DATA, func(data *netlink.AttributeEncoder) error {
					data.Uint32(unix.NFTA_FWD_SREG_DEV, 1)
					return nil
				})
				return nil
			})
			return nil
		})
	})
}

// commit sends a transaction of one message.
func (t *OwnedTable) commit(kind netlink.HeaderType, fill func(*netlink.AttributeEncoder)) error {
	encoder := netlink.NewAttributeEncoder()
	encoder.ByteOrder = binary.BigEndian
	fill(encoder)
	attributes, err := encoder.Encode()
	if err != nil {
		return err
	}
	batch := []byte{0, 0, 0, unix.NFNL_SUBSYS_NFTABLES}
	if _, err := t.socket.SendMessages([]netlink.Message{
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: batch},
		{
			Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | kind, Flags: netlink.Request | netlink.Create | netlink.Append | netlink.Acknowledge},
			Data:   append([]byte{byte(t.table.Family), 0, 0, 0}, attributes...),
		},
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: batch},
	}); err != nil {
		return err
	}
	_, err = t.socket.Receive()
	return err
}

// Close removes the table.
func (t *OwnedTable) Close() error { return t.conn.CloseLasting() }
