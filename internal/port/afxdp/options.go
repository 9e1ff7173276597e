package afxdp

import (
	"cmp"
	"math/bits"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/port"
)

const (
	// headroom is what the kernel keeps in front of a packet in its chunk.
	headroom = 256
	// A chunk is from half a page to a page. Longer packets come in fragments.
	minChunk, maxChunk = 2048, 4096

	// bufferUnit is what igb, igc and the 82599 round a receive buffer down to.
	// So in zero-copy a 2048-byte chunk holds only 1024 bytes of a frame.
	bufferUnit = 1024

	// kernelBytesPerChunk is what each socket with a fill ring costs the kernel
	// for every chunk of its UMEM (xp_create_and_assign_umem).
	kernelBytesPerChunk = 136

	// copyingFrames is shared out among a port's copying queues.
	copyingFrames = 32768
)

// Mode is how far a port may go towards zero-copy.
type Mode int

// The modes, fastest first.
const (
	ZeroCopy Mode = iota // or Copy, if the driver cannot
	Copy
	Generic // the program runs in the kernel's stack, not in the driver
)

func (m Mode) String() string { return [...]string{"xdp-zerocopy", "xdp-copy", "xdp-generic"}[m] }

// Options describes a port.
type Options struct {
	Ifindex int
	// Driver names the device's driver. Devices of one driver share a UMEM.
	Driver   string
	Mode     Mode
	MTU      int
	Steering port.Steering

	// Queues is how many receive queues, from the first, receive straight into the
	// frame pool. Each costs kernel memory in proportion to the whole pool.
	// CopyingQueues follow those, and each has a small UMEM of its own.
	Queues, CopyingQueues int
	// Transmitters is how many of Queues also transmit; at least the first does.
	Transmitters int
	// Speed is the link's, or 0. Receive rings are sized to last a time at that.
	Speed aqm.Rate

	RxDescriptors, TxDescriptors int // in each of the device's own rings
	Ring                         int // packets that may wait for a worker, a power of two; 0 for the default

	// Virtual says that senders may leave checksums unfinished.
	Virtual bool
	// BusyPoll lets workers run the driver's receive path.
	BusyPoll bool
}

func powerOfTwo(atLeast int) int { return 1 << bits.Len(uint(atLeast-1)) }

// SlotSize returns the size of pool slot that the port's frames need.
func (o Options) SlotSize() int {
	length := o.MTU + port.FrameOverhead
	if o.Mode == ZeroCopy && length <= minChunk-headroom {
		length = (length + bufferUnit - 1) / bufferUnit * bufferUnit
	}
	return max(minChunk, powerOfTwo(length+headroom))
}

// MultiBuffer reports whether the longest frame takes more than one chunk.
func (o Options) MultiBuffer() bool { return o.SlotSize() > maxChunk }

// backlog is how many packets may wait for a worker: a queue's share of the
// smallest frames that the link can bring in a stall, within bounds. A deep ring
// rides out a longer stall, and a shallow one stays in the cache.
func (o Options) backlog() int {
	const stall, smallestFrameBits = 2 * time.Millisecond, 84 * 8
	packets := float64(o.Speed) / smallestFrameBits * stall.Seconds()
	total := min(powerOfTwo(max(int(packets), 1)), 8192)
	return cmp.Or(o.Ring, max(total/powerOfTwo(max(o.Queues, 1)), 2048))
}

func (o Options) transmitters() int { return max(o.Transmitters, 1) }

// fillTarget is how many frames the kernel is lent for each queue.
func (o Options) fillTarget() int { return o.backlog() + o.RxDescriptors }

// rxRing holds every frame that the kernel is lent, so that it is never full:
// ixgbe retries a packet that found it full, after its buffer has been freed.
// Two drivers are better off with a full ring than with no frames to fill.
// virtio_net looks for frames again only every 500 ms. igb, if they run out in a
// refill that wraps, leaves a stale descriptor next and delivers old frames again.
func (o Options) rxRing() int {
	if o.Driver == "virtio_net" || o.Driver == "igb" {
		return o.backlog()
	}
	return powerOfTwo(o.fillTarget())
}

// txRing is twice the device's own, which stays full while completions are reaped.
func (o Options) txRing() int { return powerOfTwo(max(2*o.TxDescriptors, 512)) }

// copyingRing is the size of a copying queue's rings and UMEM.
func (o Options) copyingRing() int {
	return cmp.Or(o.Ring, min(max(copyingFrames/powerOfTwo(max(o.CopyingQueues, 1)), 256), 2048))
}

// Frames returns the most frames of the pool that the port holds at once.
func (o Options) Frames() int { return o.Queues*(o.fillTarget()+1) + o.transmitters()*o.txRing() }

// Memory returns the bytes that the port takes besides a pool of this size.
func (o Options) Memory(slots, slotSize int) int64 {
	chunk := min(slotSize, maxChunk)
	direct := int64(o.Queues) * int64(slots) * int64(slotSize/chunk) * kernelBytesPerChunk
	return direct + int64(o.CopyingQueues)*int64(o.copyingRing())*int64(chunk+kernelBytesPerChunk)
}
