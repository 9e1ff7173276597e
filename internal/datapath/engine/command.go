package engine

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
)

// commands is how other goroutines reach a worker's state, which has no lock.
type commands struct {
	command   atomic.Pointer[func(now time.Duration)]
	done      chan struct{} // nil while the worker is not running
	commandMu sync.Mutex    // one command at a time
}

// call runs f on the worker between two passes, and waits for it.
func (w *worker) call(f func(now time.Duration)) {
	w.commandMu.Lock()
	defer w.commandMu.Unlock()
	if w.done == nil {
		f(w.engine.now())
		return
	}
	w.command.Store(&f)
	w.sleeper.doorbell.Ring()
	<-w.done
	if w.stopped {
		w.done = nil
	}
}

// start runs the worker on a thread of its own, pinned to its CPU.
func (w *worker) start(running *sync.WaitGroup, priority int) error {
	w.commandMu.Lock()
	defer w.commandMu.Unlock()
	pinned := make(chan error)
	running.Go(func() {
		err := host.Pin(w.cpu)
		if err == nil && priority > 0 {
			err = host.RunRealTime(priority)
		}
		if err != nil {
			pinned <- err
			return
		}
		host.SharpenTimers()
		if priority > 0 {
			w.realTime = &napper{clock: w.engine.now, cpuTime: host.ThreadTime}
		}
		w.lastPass = w.engine.now()
		w.done = make(chan struct{}, 1)
		pinned <- nil
		w.run()
	})
	return <-pinned
}
