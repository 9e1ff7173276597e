//go:build !amd64 || purego

package forward

import "github.com/weir-router/weir/internal/packet/frame"

func countPlain(p *plain, frames []frame.Frame) int { return countPlainGo(p, frames) }

func forwardPlain(p *plain, frames []frame.Frame, decisions []Decision) int {
	return forwardPlainGo(p, frames, decisions)
}
