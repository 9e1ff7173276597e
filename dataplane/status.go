package dataplane

import (
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// Package [status] describes these types, their fields and the types of those.
// Their JSON form is what `router status --json` prints.
type (
	// Status is a [status.Router], a router's counters at one moment. Over all ports, each
	// packet received is sent, waiting, given to the kernel, or in one count of drops.
	Status = status.Router
	// PortStatus is a [status.Port], one port's part of a Status.
	PortStatus = status.Port
)

// Curve samples the drop curve in force on a port, counted from 0, with At in
// packets. It returns nil if there is no such port, or its algorithm has no curve.
func (r *Router) Curve(port int) []aqm.Point {
	if port < 0 || port >= len(stage.Of(r.report.Load().spec)) {
		return nil
	}
	return r.engine.Curve(port)
}

// directionOf says which direction of the line a stage is, if any.
func directionOf(s spec.Router, st stage.Stage) status.Direction {
	switch {
	case s.WAN != "" && st.Shared:
		return status.Download
	case st.Name == s.WAN:
		return status.Upload
	}
	return ""
}

// Status returns the router's counters. It costs each worker one copy of them,
// and waits for no change, query or log.
func (r *Router) Status() Status {
	report, state := r.freshReport(), r.engine.State()
	s := report.status
	s.PathReasons, s.Bypassed, s.Warnings = slices.Clone(s.PathReasons), slices.Clone(s.Bypassed), slices.Clone(s.Warnings)
	s.UptimeSeconds, s.LogDropped = state.Uptime.Seconds(), r.logQueue.Dropped()
	if r.routes != nil {
		s.Routes, s.Resyncs = r.routes.Routes.Load(), r.routes.Resyncs.Load()
	}
	for _, w := range state.Workers {
		s.Workers = append(s.Workers, status.Worker{CPU: w.CPU, BusySeconds: w.Busy.Seconds(), LongestGapSeconds: w.LongestGap.Seconds(), Priority: r.engine.Priority})
	}
	for i, st := range stage.Of(report.spec) {
		from, p := &state.Ports[i], portReport{io: status.Shared, up: true}
		if st.Idle && from.Offered == 0 {
			continue
		}
		if !st.Shared {
			p = report.ports[i]
		}
		to := portstatus.OfBottleneck(st.Port, &from.State)
		to.Limit = bottleneck.Limits(st.Bottleneck, st.Circuits).Queued
		to.IO, to.Up, to.RxRingPeak, to.Line = p.io, p.up, from.RingPeak, directionOf(report.spec, st)
		to.Missed, to.Unshaped = p.missed, p.unshaped
		to.FromKernel, to.FromKernelBytes = from.FromKernel.Packets, from.FromKernel.Bytes
		to.RxPackets, to.RxBytes = from.Received.Packets+to.FromKernel, from.Received.Bytes+to.FromKernelBytes
		to.KernelPackets, to.HandoffPackets, to.LateSeconds = from.ToKernel, from.InHandoff, from.Late.Seconds()
		s.Ports = append(s.Ports, to)
	}
	return s
}
