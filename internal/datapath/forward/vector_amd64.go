//go:build !purego

package forward

import (
	"golang.org/x/sys/cpu"

	"github.com/weir-router/weir/internal/packet/frame"
)

//go:generate go run -C ../../../tools/asm . -out ../../internal/datapath/forward/vector_amd64.s forward

// lanes is how many packets validateAVX2 takes at a step.
const lanes = 8

// validate fills in the headers of up to vectorSize frames.
func (v *headers) validate(memory frame.Base, frames []frame.Frame, port *Port, own *addressFilter) {
	if !cpu.X86.HasAVX2 {
		v.validateGo(memory, frames, port, own)
		return
	}
	v.ipv4, v.ipv6 = 0, 0
	whole := len(frames) &^ (lanes - 1)
	if whole > 0 {
		validateAVX2(v, memory, &frames[0], 0, whole, port, own)
	}
	if rest := frames[whole:]; len(rest) > 0 {
		// The lanes that are left over get an empty frame, which is never valid.
		empty := rest[0].WithLen(0)
		padded := [lanes]frame.Frame{empty, empty, empty, empty, empty, empty, empty, empty}
		for i, f := range rest {
			padded[i%lanes] = f
		}
		validateAVX2(v, memory, &padded[0], whole, whole+lanes, port, own)
	}
}

// validateAVX2 puts frames in the places from start up to end, which are multiples of lanes.
//
//go:noescape
func validateAVX2(v *headers, memory frame.Base, frames *frame.Frame, start, end int, port *Port, own *addressFilter)

func (v *headers) hashFlows(hashes *[vectorSize]uint32, n int, seed uint32) {
	if cpu.X86.HasAVX2 {
		hashFlowsAVX2(v, hashes, n, seed)
	} else {
		v.hashFlowsGo(hashes, n, seed)
	}
}

//go:noescape
func hashFlowsAVX2(v *headers, hashes *[vectorSize]uint32, n int, seed uint32)

func (v *vector) findAdjacencies(groups *Groups, n int) (all needs) {
	if raceDetector {
		return v.findAdjacenciesGo(groups, 0, n)
	}
	whole := n &^ (lanes - 1)
	if whole > 0 {
		all = findAdjacenciesAMD64(v, groups, whole)
	}
	return all | v.findAdjacenciesGo(groups, whole, n)
}

// findAdjacenciesAMD64 takes a multiple of lanes. It stores pointers with no write
// barrier. That hides nothing from the collector: each was in groups just before, and
// whatever takes it out of there has a barrier, which marks it.
//
//go:noescape
func findAdjacenciesAMD64(v *vector, groups *Groups, end int) (all needs)
