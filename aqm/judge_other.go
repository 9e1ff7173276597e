//go:build !amd64 || purego

package aqm

const vectored = false

var judgeAVX2 = judgeGo
