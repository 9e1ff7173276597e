package spec

import (
	"slices"
	"strings"
)

// DownloadName stands for the line's download wherever a port is named.
const DownloadName = "download"

// WANPort returns the index of the port that the line is on, or -1.
func (r Router) WANPort() int {
	return slices.IndexFunc(r.Ports, func(p Port) bool { return r.WAN != "" && p.Name == r.WAN })
}

// resolveLine checks the line, once the ports are resolved.
func (r *Router) resolveLine() error {
	var names []string
	for _, p := range r.Ports {
		names = append(names, p.Name)
	}
	switch wan := r.WANPort(); {
	case r.WAN == "" && (r.Download.Rate != 0 || r.Download.Trace != nil):
		return errorf("download", `name the port that the line is on, as in wan = "wan0"`)
	case r.WAN == "":
		return nil
	case wan < 0:
		return errorf("wan", "%.40q is not a port; name the one that the line is on, one of %.200s", r.WAN, strings.Join(names, ", "))
	case slices.Contains(names, DownloadName):
		return errorf("wan", "no interface can be named %s beside a line, whose download has that name; rename it", DownloadName)
	case r.WAN == r.SubscriberPort:
		return errorf("subscriber_port", "the line is on %s; name the port that faces the subscribers", r.WAN)
	}
	r.Download.Name = DownloadName
	err := r.resolveBottleneck(&r.Download)
	if err == nil && r.Download.Duplicate > 0 {
		err = errorf("duplicate", "the download cannot do this; set it on the ports that its packets leave by")
	}
	if err != nil {
		err.Port = len(r.Ports)
		return err
	}
	return nil
}
