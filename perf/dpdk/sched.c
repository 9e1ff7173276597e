/*
 * The congested circuits of perf/internal/work, made of rte_fib and rte_sched.
 *
 * Usage: sched EAL_ARGUMENTS...
 * Standard input has orders, each answered by a line that starts with "=":
 *
 *   make CIRCUITS PLANS LIMIT MIN_TH MAX_TH BUFFER BURST SUBPORTS CLASS WARM ROUND
 *            and then the ROUND hosts of a round. It comes first, and sends WARM packets
 *   run MILLISECONDS
 *            gives the packets sent a second
 *   audit PACKETS
 *            gives the packets that were out of order, and then each circuit's packets
 *   totals   gives the packets received, dropped by RED, dropped for lack of room, and waiting
 *
 * Its tables and mbufs are on huge pages. Its frames, like Weir's, are on ordinary ones.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_fib.h>
#include <rte_ip.h>
#include <rte_mbuf.h>
#include <rte_sched.h>

#include "heap.h"

/* As in perf/internal/work. */
enum { MAX_BURST = 256, HEAD = 64, LONG = 1514, SLOT = 2048, FLOWS = 4, HOST_AT = 30, FLOW_AT = 35, SEQUENCE_AT = 44 };
#define FIRST_HOST RTE_IPV4(100, 64, 0, 0)

static struct { unsigned circuits, plans, limit, min_th, max_th, buffer, burst, subports, class, warm, round; } order;
static struct { long received, sent, by_red, waiting, reordered; } count;
static struct traffic { uint32_t *round, next, sequence; uint64_t draw; } traffic;
static struct record { uint32_t packets, sequence[FLOWS]; } *records; /* by circuit, during an audit */

static int heap;
static struct rte_mempool *pool;
static struct rte_fib *fib;
static struct rte_sched_port *port;

static void give_frame(struct rte_mempool *mp, void *frames, void *object, unsigned i)
{
	rte_pktmbuf_init(mp, NULL, object, i);
	((struct rte_mbuf *)object)->buf_addr = (char *)frames + (size_t)i * SLOT + i / 2 % 16 * 64;
}

/* As in Weir, the descriptors are packed apart from the frames, and the last freed is the first reused. */
static void make_pool(void)
{
	unsigned slots = RTE_MIN(order.buffer, order.circuits * order.limit) + 8 * MAX_BURST;
	void *frames = mmap(NULL, (size_t)slots * SLOT, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
	pool = rte_mempool_create_empty("mbufs", slots, sizeof(struct rte_mbuf), RTE_MEMPOOL_CACHE_MAX_SIZE,
					sizeof(struct rte_pktmbuf_pool_private), heap, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (frames == MAP_FAILED || !pool || rte_mempool_set_ops_byname(pool, "stack", NULL))
		rte_exit(1, "cannot make the pool\n");
	rte_pktmbuf_pool_init(pool, NULL);
	if (rte_mempool_populate_default(pool) < 0)
		rte_exit(1, "cannot fill the pool\n");
	rte_mempool_obj_iter(pool, give_frame, frames);
}

/* An address leads to its pipe's number. */
static void make_fib(void)
{
	struct rte_fib_conf conf = {.type = RTE_FIB_DIR24_8, .max_routes = 2 * order.circuits, .dir24_8 = {RTE_FIB_DIR24_8_4B, 1024}};
	fib = rte_fib_create("fib", heap, &conf);
	for (unsigned i = 0; i < order.circuits; i++)
		if (!fib || rte_fib_add(fib, FIRST_HOST + i, 32, i))
			rte_exit(1, "cannot add circuit %u\n", i);
}

static void make_port(void)
{
	/* The buckets hold 10 ms, as Weir's do while packets wait, or two packets. */
	uint64_t rate = 400e9 / 8, plan = (uint64_t)order.plans * LONG / order.circuits;
	struct rte_sched_subport_profile_params node = {.tb_rate = rate, .tb_size = rate / 100, .tc_period = 10};
	struct rte_sched_pipe_params pipe = {.tb_rate = plan, .tb_size = RTE_MAX(plan / 100, 2u * LONG), .tc_period = 1000, .tc_ov_weight = 1, .wrr_weights = {1, 1, 1, 1}};
	struct rte_sched_cman_params red = {.cman_mode = RTE_SCHED_CMAN_RED};
	unsigned pipes = rte_align32pow2((order.circuits + order.subports - 1) / order.subports);
	struct rte_sched_subport_params subport = {.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe, .n_pipe_profiles = 1, .n_max_pipe_profiles = 1, .cman_params = &red};
	for (unsigned class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++) {
		node.tc_rate[class] = rate;
		if (class != order.class && class != RTE_SCHED_TRAFFIC_CLASS_BE)
			continue;
		pipe.tc_rate[class] = plan;
		subport.qsize[class] = class == order.class ? order.limit : 1;
		red.red_params[class][RTE_COLOR_GREEN] = (struct rte_red_params){.min_th = order.min_th, .max_th = order.max_th, .maxp_inv = 10, .wq_log2 = 1};
	}
	struct rte_sched_port_params params = {
		.name = "port", .socket = heap, .rate = rate, .mtu = LONG, .n_subports_per_port = order.subports,
		.subport_profiles = &node, .n_subport_profiles = 1, .n_max_subport_profiles = 1, .n_pipes_per_subport = pipes,
	};
	port = rte_sched_port_config(&params);
	for (unsigned i = 0; i < order.subports; i++)
		if (!port || rte_sched_subport_config(port, i, &subport, 0))
			rte_exit(1, "cannot make subport %u\n", i);
	for (unsigned i = 0; i < order.circuits; i++)
		if (rte_sched_pipe_config(port, i % order.subports, i / order.subports, 0))
			rte_exit(1, "cannot make pipe %u\n", i);
}

static void receive(struct rte_mbuf **in, unsigned n)
{
	static const uint8_t head[HEAD] = {[12] = 8, [14] = 0x45, [22] = 64, IPPROTO_UDP, [26] = 198, 18, 0, 1};
	if (rte_mempool_get_bulk(pool, (void **)in, n))
		rte_exit(1, "the pool is empty\n");
	struct traffic t = traffic;
	for (unsigned i = 0, round = order.round; i < n; i++) {
		uint8_t *h = in[i]->buf_addr;
		t.draw = t.draw * 6364136223846793005 + 1442695040888963407;
		memcpy(h, head, HEAD);
		*(unaligned_uint32_t *)(h + HOST_AT) = rte_cpu_to_be_32(FIRST_HOST + t.round[t.next]);
		h[FLOW_AT] = t.draw >> 62;
		*(unaligned_uint32_t *)(h + SEQUENCE_AT) = ++t.sequence;
		in[i]->pkt_len = LONG;
		if (++t.next == round)
			t.next = 0;
	}
	traffic = t;
	count.received += n;
	rte_compiler_barrier(); /* a device wrote those */
}

/* It writes the queue's number as rte_sched_port_pkt_write would, without a call for each packet. */
static void classify(struct rte_mbuf **in, unsigned n)
{
	uint32_t addresses[MAX_BURST];
	uint64_t circuits[MAX_BURST];
	for (unsigned i = 0; i < n; i++) {
		const uint8_t *h = in[i]->buf_addr;
		int plain = (*(const uint32_t *)(h + 12) & 0xffffff) == 0x450008 && in[i]->pkt_len >= 34;
		addresses[i] = plain ? rte_be_to_cpu_32(*(const unaligned_uint32_t *)(h + 30)) : 0;
	}
	rte_fib_lookup_bulk(fib, addresses, circuits, n);
	unsigned subport_bits = rte_log2_u32(order.subports), pipe_bits = rte_log2_u32((order.circuits + order.subports - 1) / order.subports);
	for (unsigned i = 0, mask = order.subports - 1, class = order.class; i < n; i++) {
		uint32_t pipe = (circuits[i] & mask) << pipe_bits | circuits[i] >> subport_bits;
		rte_mbuf_sched_set(in[i], pipe * RTE_SCHED_QUEUES_PER_PIPE + class, class, RTE_COLOR_GREEN);
	}
}

static void record(struct rte_mbuf **out, unsigned n)
{
	for (unsigned i = 0; i < n; i++) {
		const uint8_t *h = out[i]->buf_addr;
		struct record *r = &records[rte_be_to_cpu_32(*(const unaligned_uint32_t *)(h + HOST_AT)) - FIRST_HOST];
		uint32_t sequence = *(const unaligned_uint32_t *)(h + SEQUENCE_AT);
		r->packets++;
		count.reordered += r->sequence[h[FLOW_AT]] >= sequence;
		r->sequence[h[FLOW_AT]] = sequence;
	}
}

/* rte_sched has no buffer that its queues share, so what would not fit in Weir's is dropped here. */
static void pass(void)
{
	struct rte_mbuf *batch[MAX_BURST];
	unsigned n = order.burst, fitting = RTE_MIN((long)n, order.buffer - count.waiting);
	receive(batch, n);
	classify(batch, n);
	if (fitting < n)
		rte_mempool_put_bulk(pool, (void **)batch + fitting, n - fitting);
	count.waiting += rte_sched_port_enqueue(port, batch, fitting);
	n = rte_sched_port_dequeue(port, batch, n / 5 * 4);
	if (records)
		record(batch, n);
	rte_mempool_put_bulk(pool, (void **)batch, n);
	count.sent += n;
	count.waiting -= n;
}

static void send_packets(long packets)
{
	for (long end = count.sent + packets; count.sent < end;)
		pass();
}

static void make(void)
{
	if (scanf("%u %u %u %u %u %u %u %u %u %u %u", &order.circuits, &order.plans, &order.limit, &order.min_th, &order.max_th, &order.buffer,
		  &order.burst, &order.subports, &order.class, &order.warm, &order.round) != 11 ||
	    order.burst > MAX_BURST || !rte_is_power_of_2(order.subports) || order.class > RTE_SCHED_TRAFFIC_CLASS_BE ||
	    !(traffic.round = calloc(order.round, sizeof *traffic.round)) || getchar() != '\n' ||
	    fread(traffic.round, sizeof *traffic.round, order.round, stdin) != order.round)
		rte_exit(2, "cannot read the order make\n");
	heap = huge_heap();
	make_pool();
	make_fib();
	make_port();
	send_packets(order.warm);
}

static void run(unsigned milliseconds)
{
	uint64_t hz = rte_get_tsc_hz(), start = rte_rdtsc(), now, before = count.sent;
	while ((now = rte_rdtsc()) - start < hz / 1000 * milliseconds)
		pass();
	printf(" %f", (double)(count.sent - before) * hz / (now - start));
}

static void audit(unsigned packets)
{
	if (!(records = calloc(order.circuits, sizeof *records)))
		rte_exit(1, "no memory for an audit\n");
	send_packets(packets);
	printf(" %ld", count.reordered);
	for (unsigned i = 0; i < order.circuits; i++)
		printf(" %u", records[i].packets);
	free(records);
	records = NULL;
}

static void totals(void)
{
	for (uint32_t i = 0, oversubscribed; i < order.subports; i++) {
		struct rte_sched_subport_stats since; /* the last reading */
		if (rte_sched_subport_read_stats(port, i, &since, &oversubscribed))
			rte_exit(1, "cannot read subport %u\n", i);
		count.by_red += since.n_pkts_cman_dropped[order.class];
	}
	printf(" %ld %ld %ld %ld", count.received, count.by_red, count.received - count.sent - count.waiting - count.by_red, count.waiting);
}

int main(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	char name[16];
	for (unsigned n; scanf("%15s", name) == 1; puts(""), fflush(stdout)) {
		printf("=");
		if (!port && !strcmp(name, "make"))
			make();
		else if (port && !strcmp(name, "run") && scanf("%u", &n) == 1)
			run(n);
		else if (port && !strcmp(name, "audit") && scanf("%u", &n) == 1)
			audit(n);
		else if (port && !strcmp(name, "totals"))
			totals();
		else
			rte_exit(2, "cannot read the order %s\n", name);
	}
	return rte_eal_cleanup();
}
