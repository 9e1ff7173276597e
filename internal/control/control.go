// Package control is the socket by which commands talk to a running router: one
// JSON request for each connection, and one JSON reply to all but a capture and a
// long list of circuits.
package control

import (
	"time"

	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

const (
	maxRequest     = 256 << 10
	requestTimeout = 2 * time.Second
	replyTimeout   = 10 * time.Second
	// slowTimeout is for a change or a list, which may involve millions of circuits.
	slowTimeout = 2 * time.Minute
	// circuitsAtOnce bounds a message, and so the memory that encoding it takes.
	circuitsAtOnce = 1000
)

// Command is what a request asks for.
type Command string

// The commands.
const (
	Status Command = "status"
	Set    Command = "set"
	Reload Command = "reload"
	// Describe asks for the settings in force.
	Describe Command = "describe"
	// Circuits is answered in several replies if there are many.
	Circuits Command = "circuits"
	// Capture is answered by a stream of replies, until the client stops writing.
	Capture Command = "capture"
)

// Request is a command and, where it takes them, a port and its new KEY=VALUE settings, or a query.
type Request struct {
	Command  Command  `json:"command"`
	Port     string   `json:"port,omitempty"`
	Settings []string `json:"settings,omitempty"`

	Query status.CircuitQuery `json:"query,omitzero"`
	// Force lets a reload take a subscribers' file that lists nobody.
	Force bool `json:"force,omitempty"`
}

// Reply answers a Request.
type Reply struct {
	Refusal  string          `json:"refusal,omitempty"`
	Warnings []string        `json:"warnings,omitempty"`
	Status   *status.Router  `json:"status,omitempty"`
	Capture  *status.Capture `json:"capture,omitempty"`
	Settings string          `json:"settings,omitempty"` // those in force after a change, as TOML
	// Spec answers Describe. It leaves out the ports' traces.
	Spec *spec.Router `json:"spec,omitempty"`
	// Changes has a line for each thing that a reload of subscribers changed.
	Changes []string `json:"changes,omitempty"`

	Subscribers *status.Subscribers `json:"subscribers,omitempty"`
	// More says that a reply with further circuits follows. Ask joins them.
	More bool `json:"more,omitempty"`
}
