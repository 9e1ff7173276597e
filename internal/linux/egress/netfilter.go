package egress

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
)

// Mark is the firewall mark of the router's own AF_PACKET transmissions, which
// meet the Netfilter hook although they bypass the qdisc.
const Mark = 0x77656972 // "weir"

// forwardByNetfilter adds, last at the device's egress: meta mark != Mark fwd to TAP.
func forwardByNetfilter(d netdev.Device, tap int) (netdev.Undo, error) {
	table, err := firewall.NewOwnedTable(nftables.TableFamilyNetdev, d.Index)
	if err != nil {
		return nil, err
	}
	chain := &nftables.Chain{Name: "egress", Hooknum: nftables.ChainHookEgress, Priority: nftables.ChainPriorityLast, Device: d.Name}
	err = table.AddRule(chain, []expr.Any{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: binary.NativeEndian.AppendUint32(nil, Mark)},
		&expr.Verdict{Kind: expr.VerdictAccept},
	})
	if err == nil {
		err = table.AddForward(chain, tap)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("this needs Linux 5.16 and the nft_fwd_netdev module: %w", err), table.Close())
	}
	return table.Close, nil
}
