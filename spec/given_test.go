package spec

import (
	"reflect"
	"testing"

	"github.com/weir-router/weir/aqm"
)

// Circuits choose for themselves what the user left out, so a key must stay given even if it has
// the value that the port would have chosen.
func TestAKeyThatEqualsItsDefaultStaysGiven(t *testing.T) {
	for _, algorithm := range []aqm.Algorithm{"", "red-le", aqm.PIEQueue, aqm.CakeQueue} {
		bare := aqm.Params{Algorithm: algorithm, Rate: aqm.Gbit}
		usual, err := Bottleneck{Params: bare}.Resolve()
		if err != nil {
			t.Fatal(err)
		}
		for _, key := range reflect.VisibleFields(reflect.TypeOf(bare)) {
			given := bare
			reflect.ValueOf(&given).Elem().FieldByIndex(key.Index).Set(reflect.ValueOf(usual.Params).FieldByIndex(key.Index))
			r := Router{Subscribers: "ShapedDevices.csv", Ports: []Port{{Name: "lan0", Bottleneck: Bottleneck{Params: given}}}}
			for range 2 { // a resolved router may be resolved again
				if err := r.resolvePort(0); err != nil {
					t.Fatal(err)
				}
				if got := r.Ports[0].Given(); !reflect.DeepEqual(got, given) {
					t.Errorf("%q with its usual %s: given is\n%+v, want\n%+v", algorithm, key.Name, got, given)
				}
			}
		}
	}
}
