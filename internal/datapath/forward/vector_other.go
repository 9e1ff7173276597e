//go:build !amd64 || purego

package forward

import "github.com/weir-router/weir/internal/packet/frame"

func (v *headers) validate(memory frame.Base, frames []frame.Frame, port *Port, own *addressFilter) {
	v.validateGo(memory, frames, port, own)
}

func (v *headers) hashFlows(hashes *[vectorSize]uint32, n int, seed uint32) {
	v.hashFlowsGo(hashes, n, seed)
}

func (v *vector) findAdjacencies(groups *Groups, n int) needs {
	return v.findAdjacenciesGo(groups, 0, n)
}
