//go:build !purego

package forward

import "github.com/weir-router/weir/internal/frame"

// check is checkGo, and also prefetches each frame's route for rewrite. Go has
// no prefetch, and a load in its place holds up the loop on every TLB miss.
//
//go:noescape
func check(p *plain, frames []frame.Frame) int

// rewrite is rewriteGo.
//
//go:noescape
func rewrite(p *plain, frames []frame.Frame, exit Exit) int
