package decision

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"
)

// mayJump gives, for each function that sees every packet, the source lines that may
// jump or call.
var mayJump = map[string]string{
	"(*RED).acceptOnCurve":    `for ; n < len|if uint64\(avg|if mayHit\(`,
	"(*RED).acceptBelowCurve": `for ; n < len|if next >=`,
}

// The compiler is free to turn a min, a max or an if into a branch, to check a bound,
// or to leave a call. This reads what it made, plainly and under the committed profile.
func TestCompiledDecisionHasNoStrayBranchOrCall(t *testing.T) {
	if runtime.GOARCH != "amd64" {
		t.Skip("the check reads amd64 instructions")
	}
	instruction := regexp.MustCompile(`\((\S+\.go):(\d+)\)\s+(J[A-Z]+|CALL|I?DIV[A-Z]*)\s+(\S+)`)
	profile, err := filepath.Abs("../../cmd/router/default.pgo")
	if err != nil {
		t.Fatal(err)
	}
	for _, flags := range []string{"-S", "-S -pgoprofile=" + profile} {
		listing, err := exec.Command("go", "build", "-pgo=off", "-gcflags="+flags, ".").CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%.2000s", err, listing)
		}
		for name, lines := range mayJump {
			_, code, found := strings.Cut(string(listing), "/decision."+name+" STEXT")
			code, _, _ = strings.Cut(code, " STEXT")
			if !found || strings.Count(code, "\n") < 30 {
				t.Fatalf("%s is not in the listing", name)
			}
			allowed := regexp.MustCompile(`^(func |` + lines + `)`) // the stack is checked on entry
			for _, m := range instruction.FindAllStringSubmatch(code, -1) {
				file, operation, target := m[1], m[3], m[4]
				source := sourceLine(t, file, m[2])
				if operation != "JMP" && !allowed.MatchString(source) || strings.Contains(target, "panic") || strings.Contains(operation, "DIV") {
					t.Errorf("with %q, %s has %s %s at %s:%s: %s", flags, name, operation, target, filepath.Base(file), m[2], source)
				}
			}
		}
	}
}

func sourceLine(t *testing.T, file, number string) string {
	// With -trimpath the listing has import paths in place of this package's folder.
	if strings.Contains(file, "/decision/") {
		file = filepath.Base(file)
	}
	text, err := os.ReadFile(file)
	n, bad := strconv.Atoi(number)
	if err != nil || bad != nil {
		t.Fatal(err, bad)
	}
	return strings.TrimSpace(strings.Split(string(text), "\n")[n-1])
}
