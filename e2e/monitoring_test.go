package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const alertRules, dashboard = "../packaging/prometheus-alerts.yml", "../packaging/grafana-dashboard.json"

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	needTools(t, "promtool")
	cmd := exec.Command("promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v: %s", args, err, out)
	}
}

// servesTheShippedQueries checks that the dashboard and the alerts name only metrics that a router has.
func servesTheShippedQueries(t *testing.T, metrics string) {
	for _, path := range []string{alertRules, dashboard} {
		text, err := os.ReadFile(path)
		must(t, err)
		for _, name := range regexp.MustCompile(`weir_\w+`).FindAllString(string(text), -1) {
			if !regexp.MustCompile(`\n` + name + `[ {]`).MatchString(metrics) {
				t.Errorf("%s uses %s, which is not served", path, name)
			}
		}
	}
}

func TestTheDashboardsQueriesParse(t *testing.T) {
	t.Parallel()
	var board struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	text, err := os.ReadFile(dashboard)
	must(t, err)
	must(t, json.Unmarshal(text, &board))
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range board.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	file := filepath.Join(t.TempDir(), "rules.yml")
	must(t, os.WriteFile(file, []byte(rules), 0o600))
	contains(t, rules, "weir_node_rtt_seconds")
	promtool(t, "", "check", "rules", file)
}

func TestEachAlertFiresOnItsFaultAlone(t *testing.T) {
	t.Parallel()
	promtool(t, "", "test", "rules", "testdata/alerts.yml")
}
