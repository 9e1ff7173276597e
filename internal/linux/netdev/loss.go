package netdev

import (
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// queueLoss names the ethtool statistic of the drivers that leave the packets that
// found a queue without buffers out of the standard ones.
var queueLoss = map[string]string{"ixgbe": "rx_no_dma_resources", "ice": "rx_dropped"}

// LossCounter counts the packets that a NIC has lost for want of buffers.
type LossCounter struct {
	device      Device
	last, total uint64
}

// CountLoss starts a count. It stays at 0 for a device that is not hardware.
func (d Device) CountLoss() *LossCounter {
	c := &LossCounter{device: d}
	c.last, _ = c.read()
	return c
}

// Total returns the count, which does not fall when a reset clears the NIC's own.
func (c *LossCounter) Total() uint64 {
	if now, ok := c.read(); ok {
		c.total += now - min(c.last, now)
		c.last = now
	}
	return c.total
}

func (c *LossCounter) read() (packets uint64, ok bool) {
	if !c.device.Hardware() {
		return 0, false
	}
	link, err := netlink.LinkByIndex(c.device.Index)
	if err != nil || link.Attrs().Statistics == nil {
		return 0, false
	}
	// igb and igc count a missed packet in both.
	packets = max(link.Attrs().Statistics.RxMissedErrors, link.Attrs().Statistics.RxFifoErrors)
	if name, ok := queueLoss[c.device.Driver]; ok {
		stats, err := ethtool.Stats(link.Attrs().Name)
		return packets + stats[name], err == nil
	}
	return packets, true
}
