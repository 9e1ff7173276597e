package conntrack

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// Needed reports whether a router must know the hosts behind translated flows.
func Needed(s spec.Router) bool {
	isolatesHosts := slices.ContainsFunc(s.Ports, func(p spec.Port) bool { return p.Isolation() == aqm.IsolateHosts })
	return s.Mode == spec.Route && (isolatesHosts || s.Subscribers != "")
}

// Warning says what a failure that Follow returns or reports means for the router.
func Warning(err error) string {
	return fmt.Sprintf("any hosts behind this machine's NAT may be taken for one host, and their uploads match no circuit: %v", err)
}
