package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// These rules keep Linux from forwarding its own copy of what an AF_PACKET port receives.

// DropRouted adds: iif PORT meta pkttype host ether saddr != MARKER drop.
func DropRouted(port int, marker [6]byte) (*OwnedTable, error) {
	return dropForwarded(nftables.TableFamilyINet, port,
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{unix.PACKET_HOST}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: marker[:]},
	)
}

// DropBridged adds, for a Linux bridge: iif PORT meta pkttype other drop.
func DropBridged(port int) (*OwnedTable, error) {
	return dropForwarded(nftables.TableFamilyBridge, port,
		&expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: []byte{unix.PACKET_OTHERHOST}},
	)
}

func dropForwarded(family nftables.TableFamily, port int, matches ...expr.Any) (*OwnedTable, error) {
	rule := append([]expr.Any{
		&expr.Meta{Key: expr.MetaKeyIIF, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, uint32(port))},
	}, append(matches, &expr.Verdict{Kind: expr.VerdictDrop})...)
	table, err := NewOwnedTable(family, port, "")
	if err == nil {
		err = table.AddChain(&nftables.Chain{Name: "forward", Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityRaw}, rule)
		if err == nil {
			return table, nil
		}
		err = errors.Join(err, table.Close())
	}
	return nil, fmt.Errorf("over AF_PACKET this needs nftables, to keep the kernel from forwarding each packet too; run `modprobe nf_tables`: %w", err)
}
