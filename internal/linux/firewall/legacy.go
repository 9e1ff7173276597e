package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// legacyFamily is one of iptables-legacy and ip6tables-legacy.
type legacyFamily struct {
	command, names string
	domain, level  int
	entrySize      int // of struct ipt_entry or ip6t_entry
}

// The layouts of struct ipt_getinfo and ipt_get_entries, which IPv6 shares.
const (
	getInfo, getEntries = 64, 65

	infoHooks, infoFirst, infoPolicy, infoSize, infoLength = 32, 36, 56, 80, 84
	entriesSize, entriesStart                              = 32, 40
	targetHeader                                           = 32

	verdictAccept = -2
)

// legacyRules finds built-in chains on the forwarding path that have a rule or
// a policy other than ACCEPT.
func legacyRules() (found []string, err error) {
	for _, f := range []legacyFamily{
		{"iptables-legacy", "ip_tables_names", unix.AF_INET, unix.SOL_IP, 112},
		{"ip6tables-legacy", "ip6_tables_names", unix.AF_INET6, unix.SOL_IPV6, 168},
	} {
		names, err := readNet(f.names)
		if err != nil {
			return nil, err
		}
		for table := range strings.FieldsSeq(names) {
			chains, err := f.activeChains(table)
			if err != nil {
				return nil, fmt.Errorf("%s table %s: %w", f.command, table, err)
			}
			found = append(found, chains...)
		}
	}
	return found, nil
}

func (f legacyFamily) activeChains(table string) (found []string, err error) {
	word := func(b []byte, at int) int { return int(int32(binary.NativeEndian.Uint32(b[at:]))) }
	info := make([]byte, infoLength)
	if err := f.get(getInfo, table, info); err != nil {
		return nil, err
	}
	entries := make([]byte, entriesStart+word(info, infoSize))
	copy(entries[entriesSize:], info[infoSize:])
	if err := f.get(getEntries, table, entries); err != nil {
		return nil, err
	}
	for hook, chain := range []string{"PREROUTING", "", "FORWARD", "", "POSTROUTING"} {
		if chain == "" || word(info, infoHooks)&(1<<hook) == 0 {
			continue
		}
		first, policy := word(info, infoFirst+4*hook), word(info, infoPolicy+4*hook)
		if first != policy || word(entries, entriesStart+policy+f.entrySize+targetHeader) != verdictAccept {
			found = append(found, fmt.Sprintf("%s chain %s %s", f.command, table, chain))
		}
	}
	return found, nil
}

func (f legacyFamily) get(option int, table string, buffer []byte) error {
	fd, err := unix.Socket(f.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return err
	}
	copy(buffer[:31], table)
	size := uint32(len(buffer))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.level), uintptr(option),
		uintptr(unsafe.Pointer(&buffer[0])), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		err = errno
	}
	return errors.Join(err, unix.Close(fd))
}
