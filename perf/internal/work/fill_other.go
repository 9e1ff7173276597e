//go:build !amd64 || purego

package work

import "github.com/weir-router/weir/internal/packet/frame"

func fill(memory frame.Base, batch []frame.Frame, heads *[Flows]Head, next uint) {
	fillGo(memory, batch, heads, next)
}
