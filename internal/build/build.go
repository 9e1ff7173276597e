// Package build says which build of Weir this is.
package build

import "runtime/debug"

// version is set by the Makefile.
var version string

// Version returns the version that make gave, or else the module's.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
