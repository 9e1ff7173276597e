package engine

import "time"

// tuner renews one port's curve, away from the workers.
type tuner struct{ quit, done chan struct{} }

// startTuner starts one if the port's curve needs it.
func (e *Engine) startTuner(port int) {
	p := &e.ports[port]
	b := p.Bottleneck
	p.tuner = nil
	if b.RetunePeriod() == 0 {
		return
	}
	t := &tuner{make(chan struct{}), make(chan struct{})}
	p.tuner = t
	go func() {
		defer close(t.done)
		for reported := false; ; {
			select {
			case <-t.quit:
				return
			case <-time.After(b.RetuneDue() - e.now()):
				err := b.Retune(p.owner.call)
				if err != nil && !reported {
					e.OnError(port, err)
					reported = true
				}
			}
		}
	}()
}

func (t *tuner) stop() {
	if t != nil {
		close(t.quit)
		<-t.done
	}
}
