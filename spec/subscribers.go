package spec

import (
	"cmp"
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
)

// Share says how a full node is split among its circuits, above their minimums.
type Share string

const (
	// ShareByPlan splits it in proportion to their maximums. It is the default.
	ShareByPlan Share = "plan"
	// ShareEqual gives each the same.
	ShareEqual Share = "equal"
)

// Plan is the most that a subscriber may download and upload.
type Plan struct{ Down, Up aqm.Rate }

// String returns the two rates, as in "10mbit/2mbit".
func (p Plan) String() string { return p.Down.String() + "/" + p.Up.String() }

func (p Plan) check(key string) error {
	const least, most = 10 * aqm.Kbit, 400 * aqm.Gbit
	if p != (Plan{}) && (min(p.Down, p.Up) < least || max(p.Down, p.Up) > most) {
		return errorf(key, "%v is out of range; use two rates from %v to %v", p, least, most)
	}
	return nil
}

// resolveSubscribers checks the keys that go with a file of subscribers, and fills in their defaults.
func (r *Router) resolveSubscribers() error {
	if r.Subscribers == "" {
		return r.refuseSubscriberKeys()
	}
	r.Share = cmp.Or(r.Share, ShareByPlan)
	return cmp.Or(oneOf("share", r.Share, ShareByPlan, ShareEqual), r.Unlisted.check("unlisted"), r.checkSubscriberPorts())
}

func (r *Router) refuseSubscriberKeys() error {
	// A resolved description has the default share, and may lose its subscribers later.
	if r.Share == ShareByPlan {
		r.Share = ""
	}
	for _, k := range []struct {
		key   string
		given bool
	}{
		{"topology", r.Topology != ""}, {"subscriber_port", r.SubscriberPort != ""}, {"share", r.Share != ""},
		{"unlisted", r.Unlisted != Plan{}}, {"observe", r.Observe},
	} {
		if k.given {
			return errorf(k.key, `there are no subscribers; name their file, as in subscribers = "ShapedDevices.csv", or leave this out`)
		}
	}
	return nil
}

func (r *Router) checkSubscriberPorts() error {
	var names []string
	for _, p := range r.Ports {
		names = append(names, p.Name)
	}
	switch {
	case r.SubscriberPort == "":
		return errorf("subscriber_port", "download cannot be told from upload without it; name the port that faces the subscribers, one of %.200s", strings.Join(names, ", "))
	case !slices.Contains(names, r.SubscriberPort):
		return errorf("subscriber_port", "%.40q is not a port; name the one that faces the subscribers, one of %.200s", r.SubscriberPort, strings.Join(names, ", "))
	}
	for i, p := range append(slices.Clone(r.Ports), r.Download) {
		download := i == len(r.Ports)
		if r.WAN == "" && download || r.WAN != "" && !download && p.Name != r.WAN { // it has no circuits
			continue
		}
		if p.Trace != nil {
			err := errorf("trace", "subscribers' minimums are shares of a steady rate; give %s a rate in place of the trace", p.Name)
			err.Port = i
			return err
		}
		if p.Rate > 0 {
			continue
		}
		direction := "upload"
		if download || p.Name == r.SubscriberPort {
			direction = "download"
		}
		err := errorf("rate", `%s has none, and the subscribers share it; give the %s capacity of your upstream link, such as rate = "1gbit"`, p.Name, direction)
		err.Port = i
		return err
	}
	return nil
}
