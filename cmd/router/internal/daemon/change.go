package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/text/tcwords"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// answerChange answers `router set` and `router reload`.
func (d *daemon) answerChange(request control.Request) control.Reply {
	d.changing.Lock()
	defer d.changing.Unlock()
	before, old := d.router.Status(), d.config
	var reloaded status.Reload
	given, reread, err := d.wanted(request)
	if err == nil {
		reloaded, err = d.change(given, reread, request.Force)
	}
	if request.Command == control.Reload {
		d.noteReload(err)
	}
	if err != nil {
		d.log.Error().Err(err).Msg("a change was refused, and nothing has changed")
		return control.Reply{Refusal: err.Error()}
	}
	var changes []string
	if request.Command == control.Reload && d.config.Router.Subscribers != "" {
		changes = append(changedSettings(old, d.config), reloaded.String())
	}
	d.log.Info().Str("command", string(request.Command)).Str("port", request.Port).Strs("settings", request.Settings).Strs("changes", changes).Msg("settings changed")
	after, warnings := d.router.Status(), slices.Clone(d.config.Warnings)
	if d.config.Router.Subscribers != "" { // those about the files are among the router's
		warnings = append(warnings, after.Warnings...)
	}
	if after.PoolBytes > before.PoolBytes {
		warnings = append(warnings, fmt.Sprintf("the frame pool has grown to %d MB, and while the ports were attached again, packets went unshaped or were lost; "+
			"to avoid that, start with more spare_frames", after.PoolBytes>>20))
	}
	return control.Reply{Warnings: warnings, Settings: d.config.TOML(), Changes: changes}
}

// noteReload keeps a refusal in sight, since a reload by a signal or a timer has nobody to tell.
func (d *daemon) noteReload(err error) {
	bad := (*spec.Error)(nil)
	aboutFiles := errors.As(err, &bad) && (bad.Key == "subscribers" || bad.Key == "topology") && d.config.Router.Subscribers != ""
	if err == nil || aboutFiles || d.reload == nil {
		d.refusedReload.Store(nil)
		return
	}
	d.refusedReload.Store(new("the last reload was refused, so the settings in force are not the file's: " + err.Error()))
}

// changedSettings has a line for each setting that is new, different or gone. Both have the same ports.
func changedSettings(old, next config.Config) (changes []string) {
	const header = "[[port]]\n"
	before, after := strings.Split(old.TOML(), header), strings.Split(next.TOML(), header)
	for i := range min(len(before), len(after)) {
		port := ""
		if i > 0 {
			port = spec.DownloadName + ": " // which follows the ports
		}
		if i > 0 && i <= len(next.Router.Ports) {
			port = next.Router.Ports[i-1].Name + ": "
		}
		for line := range strings.Lines(after[i]) {
			if line = strings.TrimSpace(line); !strings.Contains("\n"+before[i], "\n"+line+"\n") && line != "" {
				changes = append(changes, port+strings.TrimPrefix(line, "# "))
			}
		}
		for line := range strings.Lines(before[i]) {
			if key, _, isSetting := strings.Cut(line, " = "); isSetting && line[0] != '#' && !strings.Contains("\n"+after[i], "\n"+key+" = ") {
				changes = append(changes, port+key+" is no longer set")
			}
		}
	}
	return changes
}

// wanted returns the settings that a request asks for, and whether it asks for the
// subscribers' files to be read again.
func (d *daemon) wanted(request control.Request) (_ config.Given, reread bool, err error) {
	given := d.given
	switch request.Command {
	case control.Reload:
		if d.reload != nil {
			given, err = d.reload()
		} else if d.config.Router.Subscribers == "" {
			err = errors.New("the router was started without --config, so there is no file to read again; use `router set`")
		}
		return given, true, err
	case control.Set:
		var settings []config.Setting
		for _, pair := range request.Settings {
			key, value, ok := strings.Cut(pair, "=")
			if !ok {
				return given, false, fmt.Errorf("%.40q is not KEY=VALUE; %s", pair, cmp.Or(tcwords.Advice(pair), "write it like rate=50mbit"))
			}
			settings = append(settings, config.Setting{Key: key, Text: value})
			reread = reread || key == "subscribers" || key == "topology"
		}
		given, err = given.With(request.Port, settings...)
		return given, reread, err
	default:
		return given, false, fmt.Errorf("there is no command %.40q", request.Command)
	}
}

func (d *daemon) change(given config.Given, reread, force bool) (reloaded status.Reload, err error) {
	c, err := given.Resolve()
	if err != nil {
		return reloaded, err
	}
	if c.Control != d.config.Control || c.HTTP != d.config.HTTP {
		return reloaded, errors.New("control and http cannot change while the router runs; restart it")
	}
	if reread {
		reloaded, err = d.router.Reload(c.Router, force)
	} else {
		err = d.router.Set(c.Router)
	}
	if err != nil {
		return reloaded, given.Explain(err)
	}
	d.given, d.config = given, c
	d.circuitMetrics.Store(c.CircuitMetrics)
	return reloaded, nil
}
