//go:build !amd64 || purego

package decision

var (
	widest                         = plainGo
	batchLoopAVX2, batchLoopAVX512 = batchLoopGo, batchLoopGo
)
