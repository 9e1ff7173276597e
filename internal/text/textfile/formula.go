package textfile

import (
	"slices"
	"strings"
)

var formulaErrors = []string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!"}

// IsFormulaError reports whether text starts with what a spreadsheet writes for a formula that failed.
func IsFormulaError(text string) bool {
	return slices.ContainsFunc(formulaErrors, func(e string) bool { return strings.HasPrefix(text, e) })
}
