//go:build !amd64 || purego

package forward

import "github.com/weir-router/weir/internal/frame"

func check(p *plain, frames []frame.Frame) int { return checkGo(p, frames) }

func rewrite(p *plain, frames []frame.Frame, exit Exit) int { return rewriteGo(p, frames, exit) }
