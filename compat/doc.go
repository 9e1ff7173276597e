// Package compat holds only tests. They fail if something that a release offered is
// gone or changed: a part of the Go API, a command, flag, key, JSON field, HTTP route,
// metric or CSV column, or the value that a setting is read as. Additions pass, and so
// does a new default.
//
// Each release is recorded as text, so no git history is needed. In testdata/releases/VERSION:
//
//   - The .toml files use every key, and with the files that they name are written by hand.
//   - api.txt is the exported API as Go declarations, for apidiff.
//   - The other .txt files list names, with a line for each subject.
//
// testdata/results/VERSION has results that the release wrote.
//
// One false alarm is known: a struct's embedded type that moves to another package.
//
// At a release, once these tests pass, copy the last one's folder, add any new keys to its
// TOML files, and add any new route to router_test.go. Then run, as root:
//
//	make build
//	go test ./compat -count 1 -renew VERSION
//	bin/router testbed run compat/testdata/releases/VERSION/{scenario,two-ways}.toml --out compat/testdata/results/VERSION
//	rm -r compat/testdata/results/VERSION/{figures,report.html}
//
// To record another checkout than this one, add -source DIR to the second command.
package compat
