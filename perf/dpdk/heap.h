#include <sys/mman.h>

#include <rte_malloc.h>

/* Returns the socket of a heap on transparent huge pages, which need not be set aside. */
static int huge_heap(void)
{
	const size_t size = 1ul << 30, page = RTE_PGSIZE_2M;
	void *mapped = mmap(NULL, size + page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	void *start = RTE_PTR_ALIGN_CEIL(mapped, page);
	if (mapped == MAP_FAILED || madvise(start, size, MADV_HUGEPAGE) || rte_malloc_heap_create("huge") ||
	    rte_malloc_heap_memory_add("huge", start, size, NULL, 0, page))
		rte_exit(1, "cannot make a heap of huge pages\n");
	return rte_malloc_heap_get_socket("huge");
}
