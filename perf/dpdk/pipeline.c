/*
 * The pipeline of perf/internal/work, made of DPDK's libraries.
 *
 * Usage: pipeline EAL_ARGUMENTS...
 * Standard input has orders, each answered by a line that starts with "=":
 *
 *   routes   and then the bytes of the routes
 *   load     and then the bytes of a workload
 *   run MILLISECONDS BURST LOOKUP VECTOR PREFETCH COMPLETE
 *            gives the packets received a second, and the shares sent, dropped and marked
 *
 * Its tables are on huge pages. The bare pipeline has plain pointers to frames that, like Weir's,
 * are on ordinary ones. The complete one takes mbufs from a pool on huge pages, as a driver does,
 * and like Weir it reads each packet's port and the state of its gateway.
 */
#include <stdio.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ip.h>
#include <rte_mbuf.h>
#include <rte_meter.h>
#include <rte_prefetch.h>
#include <rte_red.h>
#include <rte_ring.h>

#include "tables.h"

#include "checks.h"

enum { MAX_BURST = 256, LIMIT = 2048, FRAMES = LIMIT + 2 * MAX_BURST };

/* The choices among which the caller finds the fastest. */
enum { FIB_VECTOR, FIB_SCALAR, LPM };
static struct { unsigned burst, lookup, vector, prefetch, complete; } build;

static struct rte_ring *queue;
static struct rte_mempool *pool;
static uint8_t *frames;
static packet spare[FRAMES];
static unsigned spares;
static struct rte_red_config curve;
static struct rte_red average;
static struct { long received, sent, dropped, marked; } count;

/* A burst's packets of one family. */
struct family {
	unsigned n;
	packet packets[MAX_BURST];
	uint64_t hops[MAX_BURST], macs[MAX_BURST];
};
static struct family v4, v6;
static uint32_t sources[MAX_BURST], destinations[MAX_BURST];
static uint8_t destinations6[MAX_BURST][16];

static void drop(packet p)
{
	spare[spares++] = p;
	count.dropped++;
}

/* Does what a driver's vector routine does, and then what the application would. */
static void receive_mbufs(packet *in, unsigned n)
{
	struct rte_mbuf *mbufs[MAX_BURST];
	const struct rte_mbuf fresh = {.data_off = RTE_PKTMBUF_HEADROOM, .refcnt = 1, .nb_segs = 1};
	if (rte_mempool_get_bulk(pool, (void **)mbufs, n))
		rte_exit(1, "the pool is empty\n");
	for (unsigned i = 0, next = count.received; i < n; i++) {
		const uint8_t *head = load.heads[(next + i) % FLOWS];
		memcpy(&mbufs[i]->rearm_data, &fresh.rearm_data, 16); /* and ol_flags */
		mbufs[i]->pkt_len = mbufs[i]->data_len = *(const uint16_t *)(head + HEAD - 2);
		memcpy((uint8_t *)(mbufs[i] + 1) + RTE_PKTMBUF_HEADROOM, head, HEAD);
	}
	count.received += n;
	rte_compiler_barrier(); /* a device wrote those */
	for (unsigned i = 0; i < n; i++)
		in[i] = rte_pktmbuf_mtod(mbufs[i], packet) << 16 | mbufs[i]->data_len;
}

/* Frees what was sent or dropped, as a driver with MBUF_FAST_FREE does. */
static void free_mbufs(void)
{
	for (unsigned i = 0; i < spares; i++)
		spare[i] = (packet)((struct rte_mbuf *)(data(spare[i]) - RTE_PKTMBUF_HEADROOM) - 1);
	rte_mempool_put_bulk(pool, (void **)spare, spares);
	spares = 0;
}

static void receive(packet *in, unsigned n)
{
	const packet *from = spare + (spares -= n);
	for (unsigned i = 0, next = count.received; i < n; i++) {
		const uint8_t *head = load.heads[(next + i) % FLOWS];
		in[i] = (from[i] & ~0xffffull) | *(const uint16_t *)(head + HEAD - 2);
		memcpy(data(in[i]), head, HEAD);
	}
	count.received += n;
	rte_compiler_barrier(); /* a device wrote those */
}

/* Sorts a burst by family, and gathers its addresses. */
static __rte_always_inline void classify(const packet *in, unsigned n, const int vector)
{
	unsigned n4 = 0, n6 = 0, others = 0;
	packet other[MAX_BURST];
	for (unsigned i = 0; vector && i < n; i += 8) {
		unsigned first = n4, valid = valid4x8(in + i, sources + n4, destinations + n4);
		if (likely(valid == 0xff)) {
			memcpy(v4.packets + n4, in + i, 8 * sizeof *in);
			n4 += 8;
			continue;
		}
		for (unsigned j = 0; j < 8; j++) { /* with no branch to mispredict */
			v4.packets[n4] = other[others] = in[i + j];
			sources[n4] = sources[first + j];
			destinations[n4] = destinations[first + j];
			n4 += valid >> j & 1;
			others += ~valid >> j & 1;
		}
	}
	for (unsigned i = 0; i < (vector ? others : n); i++) {
		packet p = vector ? other[i] : in[i];
		if (!vector && valid4(p)) {
			sources[n4] = rte_be_to_cpu_32(load32(data(p) + 26));
			destinations[n4] = rte_be_to_cpu_32(load32(data(p) + 30));
			v4.packets[n4++] = p;
		} else if (likely(valid6(p))) {
			memcpy(destinations6[n6], data(p) + 38, 16);
			v6.packets[n6++] = p;
		} else {
			drop(p);
		}
	}
	v4.n = n4;
	v6.n = n6;
}

static void look_up(uint32_t *addresses, uint64_t *hops, unsigned n)
{
	if (build.prefetch) {
		/* rte_fib's tbl24 follows one cache line of its private structure. */
		const char *tbl24 = build.lookup == LPM ? (char *)lpm->tbl24 : (char *)rte_fib_get_dp(fib) + RTE_CACHE_LINE_SIZE;
		for (unsigned i = 0, size = build.lookup == LPM ? 4 : 2; i < n; i++)
			rte_prefetch0(tbl24 + (addresses[i] >> 8) * size);
	}
	if (build.lookup != LPM) {
		rte_fib_lookup_bulk(fib, addresses, hops, n);
		return;
	}
	uint32_t found[MAX_BURST];
	rte_lpm_lookup_bulk(lpm, addresses, found, n);
	for (unsigned i = 0; i < n; i++)
		hops[i] = found[i] & RTE_LPM_LOOKUP_SUCCESS ? found[i] & 0xffffff : 0;
}

static void check_rpf(unsigned n)
{
	uint64_t back[MAX_BURST];
	look_up(sources, back, n);
	for (unsigned i = 0; i < n; i++)
		v4.hops[i] = back[i] ? v4.hops[i] : 0;
}

static void select_paths(unsigned n)
{
	for (unsigned i = 0; i < n; i++) {
		const uint8_t *h = data(v4.packets[i]);
		int has_ports = (h[23] == IPPROTO_TCP || h[23] == IPPROTO_UDP) && !(load32(h + 20) & 0xff3f);
		uint32_t hash = rte_hash_crc_8byte(load64(h + 26), h[23]);
		if (likely(has_ports))
			hash = rte_hash_crc_4byte(load32(h + 34), hash);
		v4.hops[i] = buckets[v4.hops[i]][hash % RTE_DIM(buckets[0])];
	}
}

static void find_neighbours(unsigned n)
{
	enum { BULK = RTE_HASH_LOOKUP_BULK_MAX };
	for (unsigned i = 0; i < n;) {
		uint64_t keys[BULK];
		const void *pointers[BULK];
		hash_sig_t hashes[BULK];
		int32_t found[BULK];
		unsigned places[BULK], k = 0;
		for (; i < n && k < BULK; i++) {
			keys[k] = (uint64_t)adjacencies[v4.hops[i]].port << 32 | destinations[i];
			pointers[k] = &keys[k];
			hashes[k] = rte_hash_crc_8byte(keys[k], 0);
			places[k] = i;
			k += v4.hops[i] == ON_LINK;
		}
		if (k > 0)
			rte_hash_lookup_with_hash_bulk(neighbours, pointers, hashes, k, found);
		while (k-- > 0)
			if (likely(found[k] >= 0))
				v4.macs[places[k]] = neighbour_macs[found[k]];
			else
				v4.hops[places[k]] = 0;
	}
}

/* Marks an ECT packet, or returns 0. The workloads that mark are IPv4. */
static inline int mark(uint8_t *h)
{
	struct rte_ipv4_hdr *ip = (void *)(h + 14);
	unsigned ecn = ip->type_of_service & 3;
	if (!ecn)
		return 0;
	uint32_t check = ip->hdr_checksum + rte_cpu_to_be_16(0xfffc + ecn); /* RFC 1624 */
	ip->hdr_checksum = check + (check >> 16);
	ip->type_of_service |= 3;
	count.marked++;
	return 1;
}

/* Decides, rewrites and queues. */
static __rte_always_inline void enqueue(struct family *f, uint64_t now, const int six, const int on_link, const int complete)
{
	const struct rte_red_config config = curve;
	struct rte_red red = average;
	unsigned kept = 0, waiting = rte_ring_count(queue);
	for (unsigned i = 0, n = f->n; i < n; i++) {
		packet p = f->packets[i];
		uint8_t *h = data(p);
		uint64_t hop = f->hops[i];
		unsigned size = six ? size6(h) : size4(h);
		uint64_t gateway = complete ? *gateway_of[hop] : READY;
		/* No route leads to the other port, or to a gateway that is not resolved. */
		if (unlikely(size > adjacencies[hop].mtu || !(gateway & READY) || (complete && adjacencies[hop].port != 1))) {
			drop(p);
			continue;
		}
		int verdict = rte_red_enqueue(&config, &red, waiting + kept, now);
		if (unlikely(verdict) && !(verdict == 2 && !six && load.ecn && mark(h))) {
			drop(p);
			continue;
		}
		memcpy(h, adjacencies[hop].macs, 12);
		if (complete)
			memcpy(h, &gateway, 6);
		if (on_link && hop == ON_LINK)
			memcpy(h, &f->macs[i], 6);
		if (six) {
			h[21]--;
		} else {
			struct rte_ipv4_hdr *ip = (void *)(h + 14);
			uint32_t check = ip->hdr_checksum + RTE_BE16(0x0100);
			ip->time_to_live--;
			ip->hdr_checksum = check + (check >= 0xffff);
		}
		f->packets[kept++] = (p & ~0xffffull) | (size + 14);
	}
	average = red;
	for (unsigned i = rte_ring_sp_enqueue_burst(queue, (void **)f->packets, kept, NULL); i < kept; i++)
		drop(f->packets[i]);
}

static __rte_always_inline void forward(const packet *in, unsigned n, uint64_t now, const int complete)
{
	build.vector ? classify(in, n, 1) : classify(in, n, 0);
	if (v4.n > 0) {
		look_up(destinations, v4.hops, v4.n);
		if (load.rpf)
			check_rpf(v4.n);
		if (load.ecmp)
			select_paths(v4.n);
		if (load.on_link)
			find_neighbours(v4.n);
		load.on_link ? enqueue(&v4, now, 0, 1, complete) : enqueue(&v4, now, 0, 0, complete);
	}
	if (v6.n > 0) {
		rte_fib6_lookup_bulk(fib6, destinations6, v6.hops, v6.n);
		enqueue(&v6, now, 1, 0, complete);
	}
}

/* Sends up to room packets. As in Weir, a burst that the tokens cover is charged at once. */
static unsigned transmit(struct rte_meter_srtcm *meter, struct rte_meter_srtcm_profile *profile, unsigned room, uint64_t now)
{
	packet *out = spare + spares;
	unsigned left, bytes = 0, n = rte_ring_sc_dequeue_burst(queue, (void **)out, room, &left);
	if (left == 0)
		rte_red_mark_queue_empty(&average, now);
	for (unsigned i = 0; i < n; i++)
		bytes += length(out[i]);
	if (likely(rte_meter_srtcm_color_blind_check(meter, profile, now, bytes) == RTE_COLOR_GREEN))
		count.sent += n;
	else
		count.dropped += n;
	if (n > 0 && (data(out[0])[0] != 6 || data(out[0])[data(out[0])[12] == 8 ? 22 : 21] != 63))
		rte_exit(1, "a packet was sent that had not been rewritten\n");
	spares += n;
	rte_compiler_barrier(); /* a device read those */
	return n;
}

static void run(unsigned milliseconds)
{
	struct rte_meter_srtcm_params rate = {.cir = 400e9 / 8, .cbs = 50000000};
	struct rte_meter_srtcm_profile profile;
	struct rte_meter_srtcm meter;
	int vector = build.lookup != FIB_SCALAR;
	if (rte_meter_srtcm_profile_config(&profile, &rate) || rte_meter_srtcm_config(&meter, &profile) ||
	    rte_red_rt_data_init(&average) || rte_red_config_init(&curve, 9, 256, 768, 5) ||
	    rte_fib_select_lookup(fib, vector ? RTE_FIB_LOOKUP_DEFAULT : RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO) ||
	    rte_fib6_select_lookup(fib6, vector ? RTE_FIB6_LOOKUP_DEFAULT : RTE_FIB6_LOOKUP_TRIE_SCALAR))
		rte_exit(1, "cannot set DPDK's objects up\n");
	for (spares = 0; !build.complete && spares < FRAMES; spares++)
		spare[spares] = (packet)(frames + spares * 2048 + spares / 2 % 16 * 64) << 16;
	memset(&count, 0, sizeof count);

	/* The first tenth warms the caches, as it does for Weir. */
	uint64_t now = rte_rdtsc(), span = rte_get_tsc_hz() / 1000 * milliseconds, start = 0;
	typeof(count) before = count;
	unsigned credit = 0;
	for (int timed = 0; timed < 2; timed++) {
		for (start = now, before = count; now - start < (timed ? span : span / 10); now = rte_rdtsc()) {
			packet in[MAX_BURST];
			if (build.complete) {
				free_mbufs();
				receive_mbufs(in, build.burst);
				forward(in, build.burst, now, 1);
			} else {
				receive(in, build.burst);
				forward(in, build.burst, now, 0);
			}
			credit = RTE_MIN(credit + (load.overload ? build.burst / 16 * 15 : build.burst), (unsigned)MAX_BURST);
			credit -= transmit(&meter, &profile, credit, now);
		}
	}
	spares += rte_ring_sc_dequeue_burst(queue, (void **)spare + spares, LIMIT, NULL);
	if (build.complete)
		free_mbufs();
	double received = count.received - before.received;
	printf("= %f %f %f %f\n", received * rte_get_tsc_hz() / (now - start), (count.sent - before.sent) / received,
	       (count.dropped - before.dropped) / received, (count.marked - before.marked) / received);
}

static void make_pool(int heap)
{
	pool = rte_mempool_create_empty("mbufs", FRAMES + 2 * RTE_MEMPOOL_CACHE_MAX_SIZE, sizeof(struct rte_mbuf) + RTE_MBUF_DEFAULT_BUF_SIZE,
					RTE_MEMPOOL_CACHE_MAX_SIZE, sizeof(struct rte_pktmbuf_pool_private), heap, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (!pool || rte_mempool_set_ops_byname(pool, "stack", NULL))
		rte_exit(1, "cannot make the pool\n");
	rte_pktmbuf_pool_init(pool, NULL);
	if (rte_mempool_populate_default(pool) < 0)
		rte_exit(1, "cannot fill the pool\n");
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
}

int main(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	queue = rte_ring_create("queue", LIMIT, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
	frames = mmap(NULL, FRAMES * 2048, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (!queue || frames == MAP_FAILED)
		rte_exit(1, "cannot make the queue and the frames\n");
	int heap = huge_heap();
	make_pool(heap);

	char order[16];
	for (unsigned milliseconds; scanf("%15s", order) == 1; fflush(stdout)) {
		if (!strcmp(order, "routes"))
			make_tables(heap);
		else if (!strcmp(order, "load"))
			read_input(&load, offsetof(typeof(load), ecn) + 1);
		else if (scanf("%u %u %u %u %u %u", &milliseconds, &build.burst, &build.lookup, &build.vector, &build.prefetch, &build.complete) == 6 &&
			 build.burst % 16 == 0 && build.burst <= MAX_BURST)
			run(milliseconds);
		else
			rte_exit(2, "cannot read the order %s\n", order);
		if (strcmp(order, "run"))
			puts("=");
	}
	return rte_eal_cleanup();
}
