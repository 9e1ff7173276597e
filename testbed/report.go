package testbed

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/testbed/internal/report"
	"github.com/weir-router/weir/testbed/internal/results"
)

func writeReport(folder string, run *results.Run, markdown bool) (summary string, err error) {
	r := report.New(run)
	files, err := r.Files()
	if err != nil {
		return "", err
	}
	files["results.csv"] = results.CSV(run.Rows())
	if series := results.FlowsCSV(run.Cells); series != nil {
		files["flows.csv"] = series
	}
	err = os.MkdirAll(filepath.Join(folder, "figures"), 0o755)
	for name, contents := range files {
		if err == nil {
			err = atomicfile.WriteBytes(filepath.Join(folder, name), contents)
		}
	}
	if markdown {
		return r.Markdown(), err
	}
	return r.Text(), err
}

// Report makes the table, figures and page in a folder again from its
// results.json, and returns the summary.
func Report(folder string) (summary string, err error) { return reportAgain(folder, false) }

// ReportMarkdown is Report with the summary in Markdown.
func ReportMarkdown(folder string) (summary string, err error) { return reportAgain(folder, true) }

func reportAgain(folder string, markdown bool) (summary string, err error) {
	run, err := results.Read(filepath.Join(folder, "results.json"))
	if err != nil {
		return "", err
	}
	return writeReport(folder, &run, markdown)
}

// CompareAlgorithms sets an algorithm beside its rivals, from the results in a folder.
func CompareAlgorithms(folder, algorithm string, rivals []string, markdown bool) (string, error) {
	run, err := results.Read(filepath.Join(folder, "results.json"))
	if err != nil {
		return "", err
	}
	return report.Against(&run, algorithm, rivals, markdown)
}

// CompareRuns sets the results in a folder beside those in a reference folder.
func CompareRuns(reference, folder string, markdown bool) (string, error) {
	first, err1 := results.Read(filepath.Join(reference, "results.json"))
	second, err2 := results.Read(filepath.Join(folder, "results.json"))
	if err := errors.Join(err1, err2); err != nil {
		return "", err
	}
	return report.Beside(&first, &second, markdown)
}
