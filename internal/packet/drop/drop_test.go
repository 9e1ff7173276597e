package drop

import (
	"encoding/json"
	"maps"
	"testing"
)

func TestAReasonCountsUnderItsOwnKey(t *testing.T) {
	var c, sum Counts
	Count(&c, For.Martian, 3)
	Count(&c, For.Early, 4)
	Add(&sum, &c)
	Add(&sum, &c)
	if sum.Martian != 6 || sum.Early != 8 || sum.Total() != 14 || sum.For("martian") != 6 || For.ReversePath.String() != "rp_filter" {
		t.Errorf("got %+v", sum)
	}
	var keys map[string]uint64
	text, err := json.Marshal(sum)
	if err != nil || json.Unmarshal(text, &keys) != nil || !maps.Equal(keys, maps.Collect(sum.All())) {
		t.Errorf("the JSON is %s (%v), and All gives %v", text, err, maps.Collect(sum.All()))
	}
}
