/*
 * The workloads of perf/internal/work, done with DPDK's libraries.
 *
 * Usage: driver TRAFFIC_FILE EAL_ARGUMENTS...
 * Each line on standard input is "NAME COUNT". The answer is a line that starts
 * with "=", then nanoseconds per packet or element, then a figure that shows
 * that the work was done.
 *
 * Like Weir, it runs on ordinary pages.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ether.h>
#include <rte_fib.h>
#include <rte_ip.h>
#include <rte_launch.h>
#include <rte_lpm.h>
#include <rte_malloc.h>
#include <rte_meter.h>
#include <rte_red.h>
#include <rte_ring.h>

enum { BURST = 64, DRAINED = 60, RING_BURST = 32, RING_SIZE = 4096 };
enum { ROUTES = 100000, GATEWAYS = 16, DESTINATIONS = 4096, HEAD = 48, MAX_BATCH = 256 };

static struct {
	uint8_t heads[DESTINATIONS][HEAD];
	struct { uint32_t address, length; } routes[ROUTES];
} traffic;

static struct rte_red_config curve;
static struct rte_ring *ring;
static struct rte_fib *fib;
static struct rte_lpm *lpm;
static uint8_t *frames;
static double proof;

static double seconds(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec * 1e-9;
}

static long decision(long bursts)
{
	struct rte_red red;
	rte_red_rt_data_init(&red);
	red.avg = 512u << (RTE_RED_SCALING + curve.wq_log2);
	int queue = 512;
	long dropped = 0;
	for (long b = 0; b < bursts; b++) {
		uint64_t verdicts = 0;
		for (int i = 0; i < BURST; i++) {
			if (rte_red_enqueue(&curve, &red, queue, 0))
				verdicts |= 1ull << i;
			else
				queue++;
		}
		dropped += __builtin_popcountll(verdicts);
		queue = RTE_MAX(queue - DRAINED, 1);
	}
	proof = red.avg >> (RTE_RED_SCALING + curve.wq_log2);
	return dropped ? bursts * BURST : 0;
}

static long ring_one_core(long bursts)
{
	void *in[RING_BURST] = {0}, *out[RING_BURST];
	long moved = 0;
	for (long b = 0; b < bursts; b++) {
		__asm__ volatile("" : : "r"(in) : "memory"); /* as if the elements were new */
		rte_ring_sp_enqueue_burst(ring, in, RING_BURST, NULL);
		moved += rte_ring_sc_dequeue_burst(ring, out, RING_BURST, NULL);
		__asm__ volatile("" : : "r"(out) : "memory"); /* and were used */
	}
	return proof = moved;
}

static int produce(void *bursts)
{
	void *in[RING_BURST] = {0};
	for (long left = *(long *)bursts * RING_BURST; left > 0;) {
		__asm__ volatile("" : : "r"(in) : "memory");
		left -= rte_ring_sp_enqueue_burst(ring, in, RTE_MIN(left, (long)RING_BURST), NULL);
	}
	return 0;
}

static long ring_two_cores(long bursts)
{
	void *out[RING_BURST];
	rte_eal_remote_launch(produce, &bursts, rte_get_next_lcore(-1, 1, 0));
	for (long left = bursts * RING_BURST; left > 0;) {
		left -= rte_ring_sc_dequeue_burst(ring, out, RING_BURST, NULL);
		__asm__ volatile("" : : "r"(out) : "memory");
	}
	rte_eal_mp_wait_lcore();
	return proof = bursts * RING_BURST;
}

/* A packet is a pointer and its length is a constant, which spares DPDK its mbufs. */
enum { LENGTH = 60 };

static struct { uint8_t macs[12]; uint16_t mtu, port; } gateways[GATEWAYS + 1];

/* The checks that Weir makes of a packet before it is routed. */
static inline int acceptable(const uint8_t *packet)
{
	static const uint8_t own[6] = {2, 0, 0, 0, 0, 1};
	const struct rte_ether_hdr *ether = (const void *)packet;
	const struct rte_ipv4_hdr *ip = (const void *)(ether + 1);
	unsigned size = rte_be_to_cpu_16(ip->total_length);
	unsigned from = packet[26], to = packet[30];
	return !memcmp(&ether->dst_addr, own, 6) && ether->ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV4) &&
	       ip->version_ihl == RTE_IPV4_VHL_DEF && rte_raw_cksum(ip, sizeof *ip) == 0xffff && ip->time_to_live > 1 &&
	       size >= sizeof *ip && size + sizeof *ether <= LENGTH &&
	       from - 1 < 223 && from != 127 && to - 1 < 223 && to != 127;
}

static __rte_always_inline long pipeline(long packets, const int batch, const int use_fib)
{
	struct rte_meter_srtcm_params rate = {.cir = 400e9 / 8, .cbs = 5000000, .ebs = 0};
	struct rte_meter_srtcm_profile profile;
	struct rte_meter_srtcm meter;
	struct rte_red red;
	rte_meter_srtcm_profile_config(&profile, &rate);
	rte_meter_srtcm_config(&meter, &profile);
	rte_red_rt_data_init(&red);

	uint8_t *spare[2 * MAX_BATCH], *in[MAX_BATCH], *out[MAX_BATCH];
	uint32_t addresses[MAX_BATCH], hops32[MAX_BATCH];
	uint64_t hops64[MAX_BATCH];
	unsigned spares = 0, next = 0;
	for (; spares < RTE_DIM(spare); spares++)
		spare[spares] = frames + spares * 2048 + spares / 2 % 16 * 64;

	long sent = 0;
	for (long received = 0; received < packets; received += batch) {
		uint64_t now = rte_rdtsc();
		spares -= batch;
		for (int i = 0; i < batch; i++)
			memcpy(in[i] = spare[spares + i], traffic.heads[next++ % DESTINATIONS], HEAD);
		__asm__ volatile("" : : : "memory"); /* a device wrote those */

		unsigned n = 0;
		for (int i = 0; i < batch; i++) {
			if (likely(acceptable(in[i]))) {
				addresses[n] = rte_be_to_cpu_32(((struct rte_ipv4_hdr *)(in[i] + 14))->dst_addr);
				in[n++] = in[i];
			} else {
				spare[spares++] = in[i];
			}
		}
		if (use_fib)
			rte_fib_lookup_bulk(fib, addresses, hops64, n);
		else
			rte_lpm_lookup_bulk(lpm, addresses, hops32, n);

		unsigned kept = 0, queue = rte_ring_count(ring);
		for (unsigned i = 0; i < n; i++) {
			struct rte_ipv4_hdr *ip = (void *)(in[i] + 14);
			unsigned hop = use_fib ? hops64[i] : hops32[i] & RTE_LPM_LOOKUP_SUCCESS ? hops32[i] & 0xffffff : 0;
			if (unlikely(rte_be_to_cpu_16(ip->total_length) > gateways[hop].mtu) ||
			    unlikely(rte_red_enqueue(&curve, &red, queue + kept, now))) {
				spare[spares++] = in[i];
				continue;
			}
			memcpy(in[i], gateways[hop].macs, 12);
			ip->time_to_live--;
			uint32_t check = ip->hdr_checksum + RTE_BE16(0x0100);
			ip->hdr_checksum = check + (check >= 0xffff);
			in[kept++] = in[i];
		}
		rte_ring_sp_enqueue_burst(ring, (void **)in, kept, NULL);

		n = rte_ring_sc_dequeue_burst(ring, (void **)out, batch, NULL);
		rte_red_mark_queue_empty(&red, now);
		/* As in Weir, a burst that the tokens cover is charged at once, and any other by the packet. */
		if (likely(rte_meter_srtcm_color_blind_check(&meter, &profile, now, n * LENGTH) == RTE_COLOR_GREEN))
			sent += n;
		else
			for (unsigned i = 0; i < n; i++)
				sent += rte_meter_srtcm_color_blind_check(&meter, &profile, now, LENGTH) == RTE_COLOR_GREEN;
		memcpy(spare + spares, out, n * sizeof *out);
		spares += n;
		__asm__ volatile("" : : : "memory"); /* a device read those */
	}
	proof = (double)sent / packets;
	return sent;
}

static long fib_32(long n) { return pipeline(n, 32, 1); }
static long fib_64(long n) { return pipeline(n, 64, 1); }
static long fib_256(long n) { return pipeline(n, 256, 1); }
static long lpm_64(long n) { return pipeline(n, 64, 0); }
static long lpm_256(long n) { return pipeline(n, 256, 0); }

static void set_up(const char *path)
{
	FILE *file = fopen(path, "rb");
	if (!file || fread(&traffic, sizeof traffic, 1, file) != 1)
		rte_exit(1, "cannot read %s\n", path);
	fclose(file);

	struct rte_fib_conf fib_conf = {.type = RTE_FIB_DIR24_8, .max_routes = 2 * ROUTES, .dir24_8 = {RTE_FIB_DIR24_8_2B, 4096}};
	struct rte_lpm_config lpm_conf = {.max_rules = 2 * ROUTES, .number_tbl8s = 4096};
	ring = rte_ring_create("ring", RING_SIZE, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
	fib = rte_fib_create("fib", SOCKET_ID_ANY, &fib_conf);
	lpm = rte_lpm_create("lpm", SOCKET_ID_ANY, &lpm_conf);
	frames = rte_zmalloc(NULL, 2 * MAX_BATCH * 2048, 4096);
	if (!ring || !fib || !lpm || !frames || rte_red_config_init(&curve, 9, 256, 768, 10))
		rte_exit(1, "cannot make DPDK's objects\n");
	for (int i = 0; i < ROUTES; i++) {
		uint32_t address = traffic.routes[i].address, length = traffic.routes[i].length, hop = 1 + i % GATEWAYS;
		if (rte_fib_add(fib, address, length, hop) || rte_lpm_add(lpm, address, length, hop))
			rte_exit(1, "cannot add route %d\n", i);
		gateways[hop].mtu = 1500;
		memset(gateways[hop].macs, 2 * hop, 12);
	}
}

int main(int argc, char **argv)
{
	static const struct { const char *name; long (*run)(long); } workloads[] = {
		{"decision", decision}, {"ring1", ring_one_core}, {"ring2", ring_two_cores},
		{"rte_fib/32", fib_32}, {"rte_fib/64", fib_64}, {"rte_fib/256", fib_256}, {"rte_lpm/64", lpm_64}, {"rte_lpm/256", lpm_256},
	};
	if (argc < 2)
		return 2;
	const char *path = argv[1];
	if (rte_eal_init(argc - 1, argv + 1) < 0)
		return 1;
	set_up(path);

	char name[32];
	long count;
	while (scanf("%31s %ld", name, &count) == 2) {
		unsigned i = 0;
		while (i < RTE_DIM(workloads) && strcmp(name, workloads[i].name))
			i++;
		if (i == RTE_DIM(workloads))
			rte_exit(2, "no workload %s\n", name);
		double start = seconds();
		long done = workloads[i].run(count);
		printf("= %f %f\n", (seconds() - start) * 1e9 / done, proof);
		fflush(stdout);
	}
	return rte_eal_cleanup();
}
