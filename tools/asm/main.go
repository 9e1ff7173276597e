// Command asm writes the assembly of one of Weir's packages; `go generate ./...` runs it.
// It is a module of its own, so that Weir does not depend on avo.
//
// Each routine has a twin in Go, which is the place to read what it does.
package main

import (
	"flag"
	"log"
	"os"

	"github.com/mmcloughlin/avo/attr"
	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

var routines = map[string][]func(){
	"forward": {validate, findAdjacencies, hashFlows},
	"fib":     {readCompact, descend},
	"work":    {fill},
}

var c = build.NewContext()

func main() {
	set := flag.NewFlagSet("asm", flag.ExitOnError)
	flags := build.NewFlags(set)
	if set.Parse(os.Args[1:]) != nil || routines[set.Arg(0)] == nil {
		log.Fatal("usage: asm -out FILE forward|fib|work")
	}
	c.ConstraintExpr("!purego")
	for _, write := range routines[set.Arg(0)] {
		write()
	}
	file, _ := c.Result() // build.Main reports the errors
	file.Includes = append(file.Includes, "go_asm.h")
	os.Exit(build.Main(flags.Config(), c))
}

// function starts a routine. Its signature need only have the names and sizes of the real one.
func function(name, signature string) {
	c.Function(name)
	c.Attributes(attr.NOSPLIT)
	c.SignatureExpr(signature)
}

func parameter(name string) reg.Register { return c.Load(c.Param(name), c.GP64()) }

// field is a field of a Go structure, by its name in go_asm.h.
func field(name string, base reg.Register) operand.Mem {
	return operand.Mem{Symbol: operand.Symbol{Name: name}, Base: base}
}
