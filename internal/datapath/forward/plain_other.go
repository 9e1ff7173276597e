//go:build !amd64 || purego

package forward

import "github.com/weir-router/weir/internal/packet/frame"

func check(p *plain, frames []frame.Frame) int { return checkGo(p, frames) }

func pass(p *plain, frames []frame.Frame, exits []Exit) int { return passGo(p, frames, exits) }
