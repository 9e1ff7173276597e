//go:build !amd64 || purego

package aqm

var (
	widest                 = plainGo
	judgeAVX2, judgeAVX512 = judgeGo, judgeGo
)
