// Package compat holds only tests. They fail if something that the last release
// offered is gone: a part of the Go API, a command, flag, key, JSON field, HTTP
// route, metric or CSV column. Additions pass.
//
// The release is recorded as text under testdata, so no git history is needed:
//
//   - api.txt is the exported API as Go declarations, for apidiff.
//   - The other .txt files list names, with a line for each subject.
//   - router.toml and scenario.toml use every key. They are edited by hand.
//   - results/ has a folder for each release, written by that release.
//
// One false alarm is known: a struct's embedded type that moves to another package.
//
// At a release, once these tests pass, add any new keys to the two TOML files and
// any new route to routes in router_test.go. Then run, as root:
//
//	make build
//	go test ./compat -count 1 -renew
//	bin/router testbed run compat/testdata/scenario.toml --out compat/testdata/results/VERSION
//	rm -r compat/testdata/results/VERSION/{figures,report.html}
//
// To record another checkout than this one, add -source DIR to the second command.
package compat
