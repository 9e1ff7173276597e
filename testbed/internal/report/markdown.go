package report

import (
	"fmt"
	"strconv"
	"strings"
)

var escapeMarkdown = strings.NewReplacer(`\`, `\\`, "|", `\|`, "<", `\<`, "*", `\*`, "[", `\[`, "`", "\\`").Replace

func markdownTable(rows [][]string) string {
	var text strings.Builder
	for i, row := range rows {
		for _, cell := range row {
			text.WriteString("| " + escapeMarkdown(cell) + " ")
		}
		text.WriteString("|\n")
		if i == 0 {
			text.WriteString(strings.Repeat("|---", len(row)) + "|\n")
		}
	}
	return text.String() + "\n"
}

// Markdown returns the tables and verdicts for a document, from the most condensed to the least.
func (r *Report) Markdown() string {
	var text, details strings.Builder
	papers := [][]string{{"experiment, profile: flows", "algorithm", "average queue, packets", "published", "link, Mbit/s", "published"}}
	verdicts := [][]string{{"claim", "profile", "outcome", "measured"}}
	for _, s := range r.Sections {
		if len(s.Published)+len(s.Claims) > 0 {
			papers = append(papers, s.besidePublished()...)
		}
		for _, v := range s.Verdicts {
			verdicts = append(verdicts, []string{v.Claim, string(v.Profile), string(v.Outcome), v.Evidence})
		}
		fmt.Fprintf(&details, "### %s, %s profile\n\n%s", escapeMarkdown(s.Name), s.Profile, markdownTable(s.Table))
	}
	for _, caveat := range r.Caveats() {
		fmt.Fprintf(&text, "%s\n\n", caveat)
	}
	for _, a := range r.Agreements {
		fmt.Fprintf(&text, "%v\n\n", a)
	}
	for _, rows := range [][][]string{papers, verdicts, r.Ranking, r.Scores} {
		if len(rows) > 1 {
			text.WriteString(markdownTable(rows))
		}
	}
	if r.Ranking != nil {
		fmt.Fprintf(&text, "%s\n\n", escapeMarkdown(strings.TrimSpace(r.Lead+" "+r.Recipe)))
	}
	return text.String() + details.String()
}

// besidePublished has a line for each algorithm, with all its loads in each cell.
func (s *Section) besidePublished() (lines [][]string) {
	for _, rows := range byAlgorithm(s.Rows) {
		var flows, averages, theirAverages, links, theirLinks []string
		for _, r := range rows {
			flows, averages, links = append(flows, strconv.Itoa(r.Flows)), append(averages, r.Show("mean_avg", 1)), append(links, r.Show("link_mbit", 2))
			if average, link, ok := s.PublishedFor(r); ok {
				theirAverages, theirLinks = append(theirAverages, fmt.Sprintf("%.1f", average)), append(theirLinks, fmt.Sprintf("%.2f", link))
			}
		}
		line := []string{"", rows[0].Algorithm}
		if lines == nil {
			line[0] = fmt.Sprintf("%s, %s: %s", s.Name, s.Profile, strings.Join(flows, ", "))
		}
		for _, cells := range [][]string{averages, theirAverages, links, theirLinks} {
			line = append(line, strings.Join(cells, ", "))
		}
		lines = append(lines, line)
	}
	return lines
}
