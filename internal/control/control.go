// Package control is the socket by which commands talk to a running router: one
// JSON request and one JSON reply for each connection.
package control

import (
	"time"

	"github.com/weir-router/weir/status"
)

const (
	maxRequest     = 256 << 10
	requestTimeout = 2 * time.Second
	replyTimeout   = 10 * time.Second
)

// Command is what a request asks for.
type Command string

// The commands.
const (
	Status Command = "status"
	Set    Command = "set"
	Reload Command = "reload"
)

// Request is a command and, for Set, a port and its new KEY=VALUE settings.
type Request struct {
	Command  Command  `json:"command"`
	Port     string   `json:"port,omitempty"`
	Settings []string `json:"settings,omitempty"`
}

// Reply answers a Request.
type Reply struct {
	Refusal  string         `json:"refusal,omitempty"`
	Warnings []string       `json:"warnings,omitempty"`
	Status   *status.Router `json:"status,omitempty"`
	Settings string         `json:"settings,omitempty"` // those in force after a change, as TOML
}
