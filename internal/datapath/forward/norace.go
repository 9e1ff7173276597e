//go:build !race && amd64 && !purego

package forward

const raceDetector = false
