package dataplane_test

import (
	"fmt"
	"log"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/dataplane"
	"github.com/weir-router/weir/spec"
)

// A bridge between two wires in memory, which needs no privilege.
func Example() {
	lan, err := dataplane.NewWire()
	if err != nil {
		log.Fatal(err)
	}
	wan, err := dataplane.NewWire()
	if err != nil {
		log.Fatal(err)
	}
	slow := spec.Bottleneck{Params: aqm.Params{Rate: 10 * aqm.Mbit}, Delay: 5 * time.Millisecond}
	router, err := dataplane.Start(
		spec.Router{Mode: spec.Bridge, Ports: []spec.Port{{Name: "lan"}, {Name: "wan", Bottleneck: slow}}},
		dataplane.Options{Wires: map[string]*dataplane.Wire{"lan": lan, "wan": wan}})
	if err != nil {
		log.Fatal(err)
	}
	lan.Send([]byte("any frame at all"))
	if err := router.Close(); err != nil { // after sending what is waiting
		log.Fatal(err)
	}
	frame, _ := wan.Collect(nil)
	fmt.Printf("%q, %d sent\n", frame, router.Status().Ports[1].TxPackets)
	// Output: "any frame at all", 1 sent
}
