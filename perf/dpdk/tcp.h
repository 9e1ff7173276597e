/*
 * The workload of perf/internal/work/tcp.go, which explains it, done with rte_red.
 *
 * rte_red takes thresholds up to 1023, and weights that are powers of two down to
 * 1/4096. So it is given the queue's bytes shifted down, and the nearest weight.
 */
enum { TCP_BATCHES = 1 << 18, TCP_WARM_UP = 1 << 20, TCP_LENGTHS = 4096, TCP_MEAN = 1500, TCP_FULL = 1514, TCP_ACK = 66 };

static uint64_t tcp_frames[TCP_LENGTHS];
static double tcp_mean_average; /* of the recording last replayed, in mean packets */

struct tcp {
	struct rte_red_config config;
	struct rte_red red;
	double mean_average;
	struct { uint32_t queued, idle; } *trace; /* bytes; mean packets */
};

/* Returns the batch's drops as a mask, and adds the others to the queue. */
static __rte_always_inline uint64_t tcp_decide(const struct rte_red_config *config, struct rte_red *red, long b,
					       uint32_t *queued, uint32_t idle, const int batch, const int shift)
{
	const uint64_t *frames = tcp_frames + b * batch % TCP_LENGTHS;
	uint64_t verdicts = 0;
	if (!*queued)
		rte_red_mark_queue_empty(red, 0);
	for (int i = 0; i < batch; i++) {
		if (unlikely(rte_red_enqueue(config, red, (*queued + (1 << shift) - 1) >> shift, (uint64_t)idle * RTE_RED_S)))
			verdicts |= 1ull << i;
		else
			*queued += frames[i] & 0xffffff;
	}
	return verdicts;
}

static void tcp_record(struct tcp *t, double rate, int batch, int shift)
{
	uint32_t random = 1;
	for (int i = 0; i < TCP_LENGTHS; i++) {
		random = random * 1664525 + 1013904223;
		tcp_frames[i] = random >> 30 ? TCP_FULL : TCP_ACK;
	}
	double packets = rate / 8 / TCP_MEAN, min_th = 0.005 * packets * TCP_MEAN / (1 << shift);
	int wq_log2 = RTE_MIN(rte_log2_u32(0.025 * packets * 0.7071), (unsigned)RTE_RED_WQ_LOG2_MAX);
	t->trace = calloc(TCP_BATCHES, sizeof *t->trace);
	if (!t->trace || rte_red_config_init(&t->config, wq_log2, min_th + 0.5, 3 * min_th + 0.5, 10))
		rte_exit(1, "cannot set rte_red up for %g bit/s\n", rate);

	double flows = rate / 3.125e6, pipe = rate / 8 * 0.04, window = pipe, unheard = 0, queue = 0, idle = 0;
	for (long b = -TCP_WARM_UP / batch; b < TCP_BATCHES; b++) {
		long at = b & (TCP_BATCHES - 1);
		uint32_t queued = t->trace[at].queued = queue, found = queued;
		t->trace[at].idle = idle / TCP_MEAN;
		unheard += __builtin_popcountll(tcp_decide(&t->config, &t->red, at, &queued, t->trace[at].idle, batch, shift));
		if (b >= 0)
			t->mean_average += (double)t->red.avg / (1 << (RTE_RED_SCALING + wq_log2)) * (1 << shift) / TCP_MEAN / TCP_BATCHES;

		double offered = 0;
		for (int i = 0; i < batch; i++)
			offered += tcp_frames[at * batch % TCP_LENGTHS + i];
		double trips = offered / window, heard = unheard * RTE_MIN(trips, 1.0);
		double sent = trips * (pipe + (found + queued) / 2.0);
		queue = RTE_MAX(queued - sent, 0.0);
		idle = RTE_MAX(sent - queued, 0.0);
		window = (window + trips * flows * TCP_FULL) / (1 + heard / (1.5 * flows));
		unheard -= heard;
	}
}

static __rte_always_inline long tcp_replay(struct tcp *t, long batches, double rate, const int batch, const int shift)
{
	if (!t->trace)
		tcp_record(t, rate, batch, shift);
	long dropped = 0;
	for (long b = 0; b < batches; b++) {
		long at = b & (TCP_BATCHES - 1);
		uint32_t queued = t->trace[at].queued;
		dropped += __builtin_popcountll(tcp_decide(&t->config, &t->red, at, &queued, t->trace[at].idle, batch, shift));
		__asm__ volatile("" : : "r"(queued), "r"(t) : "memory"); /* between batches a port does other work */
	}
	tcp_mean_average = t->mean_average;
	proof = (double)dropped / batches / batch;
	return batches * batch;
}

static long tcp_average(long unused)
{
	proof = tcp_mean_average;
	return 1;
}

#define TCP_CASES(X) X(50, 1, 7) X(50, 8, 7) X(50, 64, 7) X(10000, 1, 15) X(10000, 8, 15) X(10000, 64, 15)
#define TCP_DEFINE(mbit, batch, shift) \
	static long tcp_##mbit##_##batch(long batches) { static struct tcp t; return tcp_replay(&t, batches, mbit * 1e6, batch, shift); }
#define TCP_ENTRY(mbit, batch, shift) {"tcp/" #mbit "/" #batch, tcp_##mbit##_##batch},
#define TCP_WORKLOADS TCP_CASES(TCP_ENTRY) {"tcp/average", tcp_average}

TCP_CASES(TCP_DEFINE)
