/*
 * The circuits of perf/internal/work, made of rte_fib and rte_sched.
 *
 * Usage: sched EAL_ARGUMENTS...
 * Each line on standard input is an order:
 *
 *   run MILLISECONDS CIRCUITS PLANS BURST SUBPORTS CLASS
 *
 * PLANS is the packets a second that the plans add up to, or 0 if they are slack. The answer
 * is a line that starts with "=", then the packets received a second, and the shares sent
 * and dropped.
 *
 * Its tables and mbufs are on huge pages. Its frames, like Weir's, are on ordinary ones.
 */
#include <stdio.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_fib.h>
#include <rte_ip.h>
#include <rte_mbuf.h>
#include <rte_sched.h>

#include "heap.h"

/* As in perf/internal/work. */
enum { MAX_BURST = 256, HEAD = 64, SHORT = 60, LONG = 1514, LIMIT = 8, MIN_TH = 1, MAX_TH = 3, WARM_PACKETS = 24 };
#define FIRST_HOST RTE_IPV4(100, 64, 0, 0)

enum { MAX_CIRCUITS = 100000, FRAMES = MAX_CIRCUITS * LIMIT + 4 * MAX_BURST, SLOT = 2048 };

static struct { unsigned milliseconds, circuits, plans, burst, subports, class; } order;
static struct { long received, sent, dropped; } count;

static int heap;
static struct rte_mempool *pool;
static struct rte_fib *fib;
static struct rte_sched_port *port;
static uint64_t draw;

static void give_frame(struct rte_mempool *mp, void *frames, void *object, unsigned i)
{
	rte_pktmbuf_init(mp, NULL, object, i);
	((struct rte_mbuf *)object)->buf_addr = (char *)frames + (size_t)i * SLOT + i / 2 % 16 * 64;
}

/* As in Weir, the descriptors are packed apart from the frames, and the last freed is the first reused. */
static void make_pool(void)
{
	void *frames = mmap(NULL, (size_t)FRAMES * SLOT, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
	pool = rte_mempool_create_empty("mbufs", FRAMES, sizeof(struct rte_mbuf), RTE_MEMPOOL_CACHE_MAX_SIZE,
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
	struct rte_fib_conf conf = {.type = RTE_FIB_DIR24_8, .max_routes = 2 * MAX_CIRCUITS, .dir24_8 = {RTE_FIB_DIR24_8_4B, 1024}};
	fib = rte_fib_create("fib", heap, &conf);
	for (unsigned i = 0; i < MAX_CIRCUITS; i++)
		if (!fib || rte_fib_add(fib, FIRST_HOST + i, 32, i))
			rte_exit(1, "cannot add circuit %u\n", i);
}

static void make_port(void)
{
	/*
	 * rte_sched rounds a pipe's share of the port to a fraction that may be 1e-7 higher. So a
	 * port with plans that bind has just twice their sum, and each plan allows for that.
	 * Its buckets hold 10 ms, or two packets.
	 */
	uint64_t rate = order.plans ? 2ull * order.plans * LONG : 400e9 / 8;
	uint64_t plan = order.plans ? rate / 2 / order.circuits - rate * 0.9e-7 : 1e9 / 8;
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
		subport.qsize[class] = class == order.class ? LIMIT : 1;
		red.red_params[class][RTE_COLOR_GREEN] = (struct rte_red_params){.min_th = MIN_TH, .max_th = MAX_TH, .maxp_inv = 10, .wq_log2 = 1};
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

/* rte_sched_port_free takes a full queue for an empty one, so the pool is made whole by hand. */
static void give_back(struct rte_mempool *mp, void *unused __rte_unused, void *object, unsigned i __rte_unused)
{
	rte_mempool_generic_put(mp, &object, 1, NULL);
}

static void free_port(void)
{
	rte_sched_port_free(port);
	for (void *object; rte_mempool_get(pool, &object) == 0;)
		continue;
	rte_mempool_obj_iter(pool, give_back, NULL);
}

static void receive(struct rte_mbuf **in, unsigned n)
{
	static const uint8_t head[HEAD] = {[12] = 8, [14] = 0x45, [22] = 64, IPPROTO_UDP, [26] = 198, 18, 0, 1};
	if (rte_mempool_get_bulk(pool, (void **)in, n))
		rte_exit(1, "the pool is empty\n");
	uint64_t x = draw, circuits = order.circuits;
	for (unsigned i = 0, length = order.plans ? LONG : SHORT; i < n; i++) {
		uint8_t *h = in[i]->buf_addr;
		x = x * 6364136223846793005 + 1442695040888963407;
		memcpy(h, head, HEAD);
		*(unaligned_uint32_t *)(h + 30) = rte_cpu_to_be_32(FIRST_HOST + ((x >> 32) * circuits >> 32));
		h[35] = x >> 30 & 3;
		in[i]->pkt_len = length;
	}
	draw = x;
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

static void pass(void)
{
	struct rte_mbuf *batch[MAX_BURST];
	unsigned n = order.burst;
	receive(batch, n);
	classify(batch, n);
	count.dropped += n - rte_sched_port_enqueue(port, batch, n);
	n = rte_sched_port_dequeue(port, batch, order.plans ? n / 5 * 4 : n);
	rte_mempool_put_bulk(pool, (void **)batch, n);
	count.sent += n;
}

static void run(void)
{
	make_port();
	memset(&count, 0, sizeof count);
	draw = 0;
	uint64_t hz = rte_get_tsc_hz(), span = hz / 1000 * order.milliseconds, start = rte_rdtsc(), now;
	while (count.received < WARM_PACKETS * order.circuits || rte_rdtsc() - start < span / 2)
		pass();
	memset(&count, 0, sizeof count);
	for (start = rte_rdtsc(); (now = rte_rdtsc()) - start < span;)
		pass();
	double received = count.received;
	printf("= %f %f %f\n", received * hz / (now - start), count.sent / received, count.dropped / received);
	free_port();
}

int main(int argc, char **argv)
{
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	heap = huge_heap();
	make_pool();
	make_fib();
	while (scanf(" run %u %u %u %u %u %u", &order.milliseconds, &order.circuits, &order.plans, &order.burst, &order.subports, &order.class) == 6) {
		if (order.circuits > MAX_CIRCUITS || order.burst > MAX_BURST || !rte_is_power_of_2(order.subports) || order.class > RTE_SCHED_TRAFFIC_CLASS_BE)
			rte_exit(2, "an order is out of range\n");
		run();
		fflush(stdout);
	}
	return rte_eal_cleanup();
}
