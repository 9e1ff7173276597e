package aqm_test

import (
	"fmt"
	"log"

	"github.com/weir-router/weir/aqm"
)

func ExampleCompile() {
	table, err := aqm.Compile(aqm.Params{Algorithm: "red-le", Rate: 10 * aqm.Mbit, MinTh: 30, MaxTh: 90}, 1)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.2f %.2f %.2f\n", table.At(45), table.At(75), table.At(90))
	// Output: 0.05 0.32 1.00
}

// Ten packets arrive for every eight that leave, so a fifth must go.
func ExampleRED_Decide() {
	red, err := aqm.NewRED(aqm.Params{Algorithm: "ref-red", Rate: 10 * aqm.Mbit, MinTh: 30, MaxTh: 90})
	if err != nil {
		log.Fatal(err)
	}
	queue, dropped := 1, 0
	for range 10_000 {
		n := red.Decide(aqm.Batch{Packets: 10, Queue: queue}).Dropped().Count()
		queue, dropped = queue+10-n-8, dropped+n
	}
	fmt.Printf("%.0f%% dropped\n", float64(dropped)/1000)
	// Output: 20% dropped
}

// ESARED's curve follows the load, which is taken to be 1 until Retune measures it.
func ExampleNewRED() {
	red, err := aqm.NewRED(aqm.Params{Algorithm: "esared", Rate: 10 * aqm.Mbit, MinTh: 30, MaxTh: 90})
	if err != nil {
		log.Fatal(err)
	}
	queue, early := 1, 0
	for range 10_000 {
		v := red.Decide(aqm.Batch{Packets: 10, Queue: queue})
		queue, early = queue+10-v.Dropped().Count()-9, early+v.Early.Count()
	}
	fmt.Println(early > 5000)
	// Output: true
}
