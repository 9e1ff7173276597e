package pcap

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

const bufferSize = 1 << 16

// maxZstdWindow is what the zstd command accepts by default.
const maxZstdWindow = 128 << 20

// compressions are those that Wireshark reads, by their first bytes.
var compressions = []struct {
	name, magic string
	open        func(io.Reader) (io.Reader, error)
}{
	{"gzip", "\x1f\x8b", func(in io.Reader) (io.Reader, error) { return gzip.NewReader(in) }},
	{"zstd", "\x28\xb5\x2f\xfd", openZstd},
	{"zstd", "\x50\x2a\x4d\x18", openZstd}, // a skippable frame, with which pzstd starts
	{"lz4", "\x04\x22\x4d\x18", func(in io.Reader) (io.Reader, error) { return lz4.NewReader(in), nil }},
}

// openZstd decodes in the caller's goroutine, so there is nothing to close.
func openZstd(in io.Reader) (io.Reader, error) {
	return zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
}

// decompress returns in's content, whether or not it is compressed.
func decompress(in io.Reader) (*bufio.Reader, error) {
	raw := bufio.NewReaderSize(in, bufferSize)
	start, _ := raw.Peek(4) // the next read finds out a short file
	for _, c := range compressions {
		if strings.HasPrefix(string(start), c.magic) {
			plain, err := c.open(raw)
			if err != nil {
				return nil, fmt.Errorf("the %s header is damaged: %w", c.name, err)
			}
			return bufio.NewReaderSize(plain, bufferSize), nil
		}
	}
	return raw, nil
}
