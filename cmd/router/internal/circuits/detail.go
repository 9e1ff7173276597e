package circuits

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/status"
)

// Detail returns all that is known of one circuit, and the nodes above it.
func Detail(c *status.Circuit, above []status.Node) string {
	parts := []string{about(c), strings.Join(counters(c), "\n") + "\n"}
	if len(above) > 0 {
		parts = append(parts, strings.Join(Tree(above, 0), "\n")+"\n")
	}
	if d := c.Details; d != nil {
		parts = append([]string{table.Plain(d.Diagnosis.Text) + "\n"}, parts...)
		parts = appendTalkers(appendTalkers(parts, "busiest hosts", d.Hosts), "busiest flows", d.Flows)
	}
	return strings.Join(parts, "\n")
}

func about(c *status.Circuit) string {
	addresses := make([]string, len(c.Addresses))
	for i, p := range c.Addresses {
		addresses[i] = p.String()
	}
	text := fmt.Sprintf("circuit    %s\nname       %s\nparent     %s\naddresses  %s\n",
		table.Plain(c.ID), table.Plain(c.Name), cmp.Or(table.Plain(c.Parent), "-"), cmp.Or(strings.Join(addresses, " "), "-"))
	if c.Details != nil {
		for _, d := range c.Details.Devices {
			text += "device     " + table.Plain(strings.TrimSpace(d.Name+" "+d.MAC)) + "\n"
		}
	}
	return text
}

func counters(c *status.Circuit) []string {
	rows := [][]string{{"", "down", "up"}}
	row := func(name string, cell func(status.Share) string) {
		rows = append(rows, []string{name, cell(c.Down), cell(c.Up)})
	}
	roundTrip := func(s status.Share) string {
		if s.RTTSeconds == 0 {
			return "-"
		}
		return brief(1000 * s.RTTSeconds)
	}
	row("minimum, Mbit/s", func(s status.Share) string { return limit(s.Min) })
	row("maximum, Mbit/s", func(s status.Share) string { return limit(s.Max) })
	row("now, Mbit/s", func(s status.Share) string { return brief(s.BitsPerSecond / 1e6) })
	row("queueing, ms", func(s status.Share) string { return brief(1000 * s.DelaySeconds) })
	rows = append(rows, []string{"round trip to the subscriber, ms", roundTrip(c.Down), ""}, []string{"round trip to the Internet, ms", "", roundTrip(c.Up)})
	row("lost on the subscriber's side, %", func(s status.Share) string { return brief(100 * s.SubscriberLoss) })
	row("queue", func(s status.Share) string { return fmt.Sprint(s.QueuePackets) })
	row("sent", func(s status.Share) string { return fmt.Sprint(s.TxPackets) })
	row("sent bytes", func(s status.Share) string { return fmt.Sprint(s.TxBytes) })
	row("marked", func(s status.Share) string { return fmt.Sprint(s.Marked) })
	row("dropped", func(s status.Share) string { return fmt.Sprint(s.Drops) })
	row("TCP retransmits", func(s status.Share) string { return fmt.Sprintf("%d of %d", s.Retransmits, s.TCPSegments) })
	return align(rows, 1, 0)
}

func appendTalkers(parts []string, title string, talkers []status.Talker) []string {
	if len(talkers) == 0 {
		return parts
	}
	text := title + "\n"
	for _, t := range talkers {
		text += talkerLine(t) + "\n"
	}
	return append(parts, text)
}

func talkerLine(t status.Talker) string {
	return fmt.Sprintf("%8s Mbit/s %v", brief(t.BitsPerSecond/1e6), t)
}
