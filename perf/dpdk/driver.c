/*
 * The decision and the ring of perf/internal/work, done with DPDK's libraries.
 *
 * Usage: driver EAL_ARGUMENTS...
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
#include <rte_launch.h>
#include <rte_red.h>
#include <rte_ring.h>

enum { RING_BURST = 32, RING_SIZE = 4096 };

static struct rte_ring *ring;
static double proof;

static double seconds(void)
{
	struct timespec t;
	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec + t.tv_nsec * 1e-9;
}

#include "tcp.h"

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

static void set_up(void)
{
	ring = rte_ring_create("ring", RING_SIZE, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
	if (!ring)
		rte_exit(1, "cannot make the ring\n");
}

int main(int argc, char **argv)
{
	static const struct { const char *name; long (*run)(long); } workloads[] = {
		TCP_WORKLOADS,
		{"ring1", ring_one_core}, {"ring2", ring_two_cores},
	};
	if (rte_eal_init(argc, argv) < 0)
		return 1;
	set_up();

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
