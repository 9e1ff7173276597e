package engine

import "time"

// tuner renews one port's curve, away from the workers.
type tuner struct{ quit, done chan struct{} }

// startTuner starts one if the port's curve needs it.
func (e *Engine) startTuner(port int) {
	p := &e.ports[port]
	tuning := p.Tuning()
	p.tuner = nil
	if tuning == nil {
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
			case <-time.After(tuning.Due() - e.now()):
				err := tuning.Retune(p.owner.call)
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
