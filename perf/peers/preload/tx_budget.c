/*
 * Preloaded into testpmd, to give its AF_XDP sockets the transmit budget that
 * Weir sets and DPDK's driver does not. Without it a system call in copy mode
 * sends at most 32 packets.
 *
 * It prints "tx budget: ERRNO" for each socket, which the caller checks.
 */
#include <errno.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

/* XDP_MAX_TX_SKB_BUDGET is newer than most headers. No burst of testpmd's exceeds BUDGET. */
enum { OPTION_TX_BUDGET = 9, BUDGET = 512 };

int bind(int fd, const struct sockaddr *address, socklen_t length)
{
	if (syscall(SYS_bind, fd, address, length) < 0)
		return -1;
	if (address->sa_family == AF_XDP) {
		unsigned budget = BUDGET;
		int failed = setsockopt(fd, SOL_XDP, OPTION_TX_BUDGET, &budget, sizeof budget);
		fprintf(stderr, "tx budget: %d\n", failed ? errno : 0);
	}
	return 0;
}
