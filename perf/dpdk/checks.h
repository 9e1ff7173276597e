/* The checks that Weir makes of a packet before it is routed, for pipeline.c. */
#include <rte_ether.h>
#include <rte_ip.h>
#include <rte_vect.h>

/* A packet is its address and its length in one word, as in Weir, which spares DPDK its mbufs. */
typedef uint64_t packet;
static inline uint8_t *data(packet p) { return (uint8_t *)(p >> 16); }
static inline unsigned length(packet p) { return (uint16_t)p; }

static inline uint32_t load32(const uint8_t *at) { return *(const unaligned_uint32_t *)at; }
static inline uint64_t load64(const uint8_t *at) { return *(const unaligned_uint64_t *)at; }
static inline unsigned size4(const uint8_t *h) { return rte_be_to_cpu_16(*(const unaligned_uint16_t *)(h + 16)); }
static inline unsigned size6(const uint8_t *h) { return rte_be_to_cpu_16(*(const unaligned_uint16_t *)(h + 18)) + 40; }

/* The port's address, IPv4's EtherType and first byte, and the ports of a DHCP reply, all read little-endian. */
#define PORT_MAC 0x010000000002ull
enum { START4 = 0x450008, DHCP_REPLY = 0x44004300 };

static inline int for_port(const uint8_t *h) { return load64(h) << 16 == PORT_MAC << 16; }

static inline int valid4(packet p)
{
	const uint8_t *h = data(p);
	unsigned from = h[26], to = h[30];
	return for_port(h) && load32(h + 12) << 8 == START4 << 8 && rte_raw_cksum(h + 14, 20) == 0xffff && h[22] > 1 &&
	       size4(h) >= 20 && size4(h) + 14 <= length(p) && from - 1 < 223 && from != 127 && to - 1 < 223 && to != 127 &&
	       load32(h + 26) != RTE_BE32(OWN) && load32(h + 34) != DHCP_REPLY;
}

static inline int valid6(packet p)
{
	const uint8_t *h = data(p);
	return for_port(h) && (load32(h + 12) & 0xf0ffff) == 0x60dd86 && size6(h) + 14 <= length(p) && h[20] != 0 && h[21] > 1 &&
	       h[22] - 1u < 0xfd && h[38] - 1u < 0xfd;
}

/* Weir checks eight packets at once, so this does too. The compiler picks the processor's instructions. */
typedef uint32_t eight __attribute__((vector_size(32), aligned(4), may_alias));
typedef uint32_t four __attribute__((vector_size(16), aligned(1), may_alias));

/* Gives each of four words at an offset its own vector, with a lane for each packet. */
static __rte_always_inline void transpose(const packet *p, int offset, eight *words)
{
	eight r[4];
	for (int i = 0; i < 4; i++)
		r[i] = __builtin_shufflevector(*(const four *)(data(p[i]) + offset), *(const four *)(data(p[i + 4]) + offset), 0, 1, 2, 3, 4, 5, 6, 7);
	eight a = __builtin_shufflevector(r[0], r[1], 0, 8, 1, 9, 4, 12, 5, 13), b = __builtin_shufflevector(r[0], r[1], 2, 10, 3, 11, 6, 14, 7, 15);
	eight c = __builtin_shufflevector(r[2], r[3], 0, 8, 1, 9, 4, 12, 5, 13), d = __builtin_shufflevector(r[2], r[3], 2, 10, 3, 11, 6, 14, 7, 15);
	words[0] = __builtin_shufflevector(a, c, 0, 1, 8, 9, 4, 5, 12, 13);
	words[1] = __builtin_shufflevector(a, c, 2, 3, 10, 11, 6, 7, 14, 15);
	words[2] = __builtin_shufflevector(b, d, 0, 1, 8, 9, 4, 5, 12, 13);
	words[3] = __builtin_shufflevector(b, d, 2, 3, 10, 11, 6, 7, 14, 15);
}

static __rte_always_inline eight swap(eight x)
{
	typedef uint8_t bytes __attribute__((vector_size(32)));
	return (eight)__builtin_shuffle((bytes)x, (bytes){3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12, 19, 18, 17, 16, 23, 22, 21, 20, 27, 26, 25, 24, 31, 30, 29, 28});
}

/* Returns a bit for each of eight packets that is valid4, and stores all their addresses. */
static __rte_always_inline unsigned valid4x8(const packet *p, uint32_t *sources, uint32_t *destinations)
{
	eight link[4], ip[8], sum = {0};
	transpose(p, 0, link);
	transpose(p, 14, ip);
	transpose(p, 30, ip + 4);
	for (int i = 0; i < 5; i++)
		sum += (ip[i] & 0xffff) + (ip[i] >> 16);
	eight from = swap(ip[3]), to = swap(ip[4]), size = swap(ip[0]) & 0xffff;
	eight lengths = __builtin_shufflevector(*(const eight *)p, *(const eight *)(p + 4), 0, 2, 4, 6, 8, 10, 12, 14) & 0xffff;
	eight ok = (link[0] == (uint32_t)PORT_MAC) & ((link[1] & 0xffff) == (uint32_t)(PORT_MAC >> 32)) & (link[3] << 8 == START4 << 8) &
		   ((sum & 0xffff) + (sum >> 16) == 0xffff) & ((ip[2] & 0xfe) != 0) & (size >= 20) & (size + 14 <= lengths) &
		   ((from >> 24) - 1 < 223) & (from >> 24 != 127) & ((to >> 24) - 1 < 223) & (to >> 24 != 127) & (from != OWN) & (ip[5] != DHCP_REPLY);
	*(eight *)sources = from;
	*(eight *)destinations = to;
#ifdef __AVX__
	return _mm256_movemask_ps((__m256)ok);
#else
	unsigned mask = 0;
	for (int i = 0; i < 8; i++)
		mask |= ok[i] & 1u << i;
	return mask;
#endif
}
