// Command router is Weir: a software router with a managed bottleneck on each
// port, and the tools to study and measure it.
package main

import "github.com/weir-router/weir/cmd/router/cli"

func main() { cli.Main() }
