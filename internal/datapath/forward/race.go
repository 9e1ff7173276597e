//go:build race && amd64 && !purego

package forward

// raceDetector is set in a race build. The detector cannot see that assembly loads a group's
// pointer atomically, and would report each new group that is read through one.
const raceDetector = true
