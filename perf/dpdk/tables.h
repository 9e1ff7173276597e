/* The input and the tables of pipeline.c. */
#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_lpm.h>

#include "heap.h"

/* As in perf/internal/work. Route i has next hop 1 + i % GATEWAYS, and 0 is no route. */
enum { ROUTES4 = 100000, ROUTES6 = 200000, GATEWAYS = 16, PATHS = 4, ON_LINK = GATEWAYS + 1, FLOWS = 4096, HEAD = 64 };
#define LINK RTE_IPV4(198, 19, 0, 0)
#define OWN RTE_IPV4(198, 18, 1, 1)

static struct route { uint8_t address[16], length; } routes[ROUTES4 + ROUTES6];

/* A frame's length is in the last two bytes of its head. */
static struct {
	uint8_t heads[FLOWS][HEAD];
	uint8_t rpf, ecmp, on_link, overload, ecn;
} load __rte_cache_aligned;

static struct rte_fib *fib;
static struct rte_lpm *lpm;
static struct rte_fib6 *fib6;
static struct rte_hash *neighbours; /* by port and address */
static uint64_t neighbour_macs[2 * FLOWS + 1];
#define READY (1ull << 63)
static uint64_t gateways[ON_LINK + 1]; /* each a MAC address, and READY once it is resolved */
static struct adjacency { uint8_t macs[12]; uint16_t mtu, port; } adjacencies[ON_LINK + 1];
static uint64_t *gateway_of[ON_LINK + 1] = {gateways}; /* by adjacency; the bare pipeline does without */
static uint8_t buckets[ON_LINK + 1][64]; /* each group's adjacencies, by flow hash */

static void read_input(void *to, size_t size)
{
	if (getchar() != '\n' || fread(to, size, 1, stdin) != 1)
		rte_exit(1, "the input is cut short\n");
}

static int keys_differ(const void *a, const void *b, size_t size __rte_unused)
{
	return *(const uint64_t *)a != *(const uint64_t *)b;
}

static void make_neighbours(int socket)
{
	struct rte_hash_parameters conf = {.name = "neighbours", .entries = 2 * FLOWS, .key_len = 8, .hash_func = rte_hash_crc, .socket_id = socket};
	if (!(neighbours = rte_hash_create(&conf)))
		rte_exit(1, "cannot make the neighbour table\n");
	rte_hash_set_cmp_func(neighbours, keys_differ);
	for (uint64_t i = 0; i < FLOWS; i++) {
		uint64_t key = 1ull << 32 | (LINK + 1 + i);
		int at = rte_hash_add_key(neighbours, &key);
		if (at < 0)
			rte_exit(1, "cannot add a neighbour\n");
		neighbour_macs[at] = 6 | i << 32;
	}
	for (int hop = 1; hop <= ON_LINK; hop++) {
		adjacencies[hop] = (struct adjacency){{6, 0, 0, 0, 0, hop, 2, 0, 0, 0, 0, 1}, 1500, 1};
		*(gateway_of[hop] = &gateways[hop]) = READY | 6 | (uint64_t)hop << 40;
		for (unsigned i = 0; i < RTE_DIM(buckets[hop]); i++)
			buckets[hop][i] = 1 + (hop - 1 + i % PATHS) % GATEWAYS;
	}
}

/* Each table has the narrowest entries that can number its groups of 256. */
static void make_tables(int socket)
{
	read_input(routes, sizeof routes);
	struct rte_fib_conf conf = {.type = RTE_FIB_DIR24_8, .max_routes = 2 * ROUTES4, .dir24_8 = {RTE_FIB_DIR24_8_2B, 4096}};
	struct rte_lpm_config lpm_conf = {.max_rules = 2 * ROUTES4, .number_tbl8s = 4096};
	struct rte_fib6_conf conf6 = {.type = RTE_FIB6_TRIE, .max_routes = 2 * ROUTES6, .trie = {RTE_FIB6_TRIE_4B, 1 << 19}};
	fib = rte_fib_create("fib", socket, &conf);
	lpm = rte_lpm_create("lpm", socket, &lpm_conf);
	fib6 = rte_fib6_create("fib6", socket, &conf6);
	if (!fib || !lpm || !fib6 || rte_fib_add(fib, LINK, 16, ON_LINK) || rte_lpm_add(lpm, LINK, 16, ON_LINK))
		rte_exit(1, "cannot make the route tables\n");
	for (int i = 0; i < ROUTES4; i++) {
		const uint8_t *a = routes[i].address + 12;
		uint32_t address = RTE_IPV4(a[0], a[1], a[2], a[3]), hop = 1 + i % GATEWAYS;
		if (rte_fib_add(fib, address, routes[i].length, hop) || rte_lpm_add(lpm, address, routes[i].length, hop))
			rte_exit(1, "cannot add IPv4 route %d\n", i);
	}
	for (int i = 0; i < ROUTES6; i++)
		if (rte_fib6_add(fib6, routes[ROUTES4 + i].address, routes[ROUTES4 + i].length, 1 + i % GATEWAYS))
			rte_exit(1, "cannot add IPv6 route %d\n", i);
	make_neighbours(socket);
}
