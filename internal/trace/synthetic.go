package trace

import "math/rand/v2"

// Synthetic names a trace that is generated here, and was measured on no real link.
const Synthetic = "synthetic:varying"

// synthesize makes 30 s of a rate that takes a random step every 100 ms, between 2
// and 24 Mbit/s, with one outage of half a second. It is the same every time.
func synthesize() *Trace {
	const (
		period, stepEvery      = 30_000, 100 // ms
		outageFrom, outageTo   = 20_000, 20_500
		least, most, perPacket = 2000, 24_000, 12_000 // bits, the first two in each ms
	)
	t, random := &Trace{name: Synthetic}, rand.NewPCG(1, 1)
	rate, bits := uint64(10_000), uint64(0)
	for ms := uint32(1); ms < period; ms++ {
		if ms%stepEvery == 0 {
			rate = min(max(rate*(86+random.Uint64()%30)/100, least), most)
		}
		if ms >= outageFrom && ms < outageTo {
			continue
		}
		for bits += rate; bits >= perPacket; bits -= perPacket {
			t.add(ms)
		}
	}
	t.add(period)
	return t
}
