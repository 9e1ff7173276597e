package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
)

const reentered = "WEIR_USER_NAMESPACE"

// ErrBarred means that an ordinary user cannot make namespaces here.
var ErrBarred = errors.New("this system does not let an ordinary user make network namespaces")

// Privileged reports whether this process can make hosts.
func Privileged() bool {
	return host.Capable(unix.CAP_SYS_ADMIN) && host.Capable(unix.CAP_NET_ADMIN)
}

// Reenter runs this program again, with the same arguments, as root of a new
// user namespace, and waits for it. An *exec.ExitError is that program's.
func Reenter() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if os.Getenv(reentered) != "" { // a security module has taken the capabilities away
		return ErrBarred
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = os.Stdin, os.Stdout, os.Stderr, append(os.Environ(), reentered+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		// The network namespace is new too, so that threads may return to it.
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	runtime.LockOSThread() // for Pdeathsig
	defer runtime.UnlockOSThread()
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer close(signals)
	defer signal.Stop(signals)
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("%w (%v)", ErrBarred, errors.Unwrap(err)) //nolint:errorlint // the cause is only shown
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // it may have ended already
		}
	}()
	return cmd.Wait()
}

// Usable reports whether hosts can really be made: some systems grant a user
// namespace its capabilities and then refuse their use.
func Usable() error {
	h, err := NewHost()
	if errors.Is(err, os.ErrPermission) {
		return ErrBarred
	} else if err != nil {
		return err
	}
	return h.Close()
}
