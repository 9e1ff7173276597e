package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/weir-router/weir/internal/subscriber"
)

// writeTown writes 300 circuits and a bad row. Tower has none of its own, and twelve access points with
// ten each. Sixty cabinets have three each.
func (n *isp) writeTown() *isp {
	var points, nodes []string
	for i := 1; i <= 12; i++ {
		points = append(points, node(fmt.Sprint("AP ", i), 50))
	}
	nodes = append(nodes, node("Tower", 200, node("Sector", 150, points...)))
	for i := 1; i <= 60; i++ {
		nodes = append(nodes, node(fmt.Sprint("Cabinet ", i), 100))
	}
	rows := "Circuit ID,Circuit Name,Device Name,Parent Node,MAC,IPv4,Download Min,Download Max,Upload Max\n"
	for i := 1; i <= 300; i++ {
		name, parent := fmt.Sprintf("Household %d, Mill Lane", i), fmt.Sprint("AP ", (i+9)/10)
		if i > 120 {
			parent = fmt.Sprint("Cabinet ", (i-118)/3)
		}
		if special, ok := map[int]string{3: "Jörg Müller", 4: markedUp}[i]; ok {
			name = special
		}
		rows += fmt.Sprintf("%d,\"%s\",dish-%03d,%s,02:00:5E:00:%02X:%02X,198.19.%d.%d,1,4,2\n", i, name, i, parent, i/256, i%256, i/100, i%100+1)
	}
	rows += "301,Typo,,,,198.19.9.9,1,four,2\n"
	must(n.t, errors.Join(os.WriteFile(n.devices, []byte(rows), 0o600), os.WriteFile(n.topology, []byte("{"+strings.Join(nodes, ",")+"}"), 0o600)))
	return n
}

const (
	listed = `[...document.querySelectorAll("#circuits tbody tr")].map(row => row.dataset.key)`
	count  = `document.querySelector(".pages").innerText`
	// notice is the text of the notices, if they are in the window.
	notice = `(n => n.getBoundingClientRect().top == 0 ? n.innerText : "")(document.getElementById("notices"))`

	// leastContrast is WCAG's ratio, over all text that shows.
	leastContrast = `(() => {
		const light = colour => colour.match(/[\d.]+/g).slice(0, 3).map(c => c / 255).map(c => c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4)
			.reduce((sum, c, i) => sum + c * [0.2126, 0.7152, 0.0722][i], 0.05);
		const behind = e => (colour => colour == "rgba(0, 0, 0, 0)" ? behind(e.parentElement) : colour)(getComputedStyle(e).backgroundColor);
		return Math.min(...[...document.body.querySelectorAll("*")].filter(e => [...e.childNodes].some(n => n.data?.trim())).map(e => {
			const ratio = light(getComputedStyle(e)[e instanceof SVGElement ? "fill" : "color"]) / light(behind(e));
			return Math.max(ratio, 1 / ratio);
		}));
	})()`
)

// click uses the mouse, on an element that it first scrolls to.
func (b *browser) click(selector string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q) != null", selector))
	b.do(chromedp.Click(chromedp.CSS(selector)))
}

// search types over what is in the search box.
func (b *browser) search(text string) {
	b.t.Helper()
	b.text(`(box => (box.focus({preventScroll: true}), box.select()))(document.forms[0].search)`)
	b.do(chromedp.KeyEvent(text))
}

// awaitRefresh waits until the page has shown an answer that it asks for after now.
func (b *browser) awaitRefresh() {
	b.t.Helper()
	b.text(`performance.clearResourceTimings()`)
	b.await(`performance.getEntriesByType("resource").filter(r => r.name.includes("circuits.json")).length >= 2`)
}

func TestThePageServesSupportStaff(t *testing.T) {
	t.Parallel()
	needXDP(t) // Chromium does not run in a bare user namespace
	n := newISP(bridged(t)).writeTown().start("--http", httpAddress, "--delay", "5ms")
	n.startLoad("198.19.0.4", subscriber.Down, 2)  // circuit 3
	n.startLoad("198.19.1.21", subscriber.Down, 1) // circuit 120
	b := openBrowser(t, n.relay())

	t.Log("every sibling shows, and names stay text")
	b.await(`document.querySelectorAll("#nodes tbody tr").length == 61 && document.body.innerText.includes("<img src=x>") && !document.querySelector("img")`)
	b.await(`document.getElementById("alerts").innerText.includes("ShapedDevices.csv:302: skipped")`)
	b.picture("-overview")

	t.Log("the page stays where it is scrolled to")
	b.click(`[data-toggle="fold Tower"]`)
	b.text(`scrollTo(0, 1500)`)
	b.awaitRefresh()
	if got := b.text(`[scrollY, document.activeElement.dataset.toggle]`); got != "1500,fold Tower" {
		t.Errorf("the place and the focus are %s", got)
	}

	t.Log("a node has a view, with all that is below it")
	b.click(`#nodes a[href="#node=Tower"]`)
	b.await(count + `.startsWith("1 to 20 of 120 circuits") && location.hash == "#node=Tower"`)
	b.click(`[data-toggle="fold Sector"]`)
	b.picture("-node")
	b.click(`#nodes a[href="#node=AP+1"]`)
	b.await(listed + `.sort((a, b) => a - b) == "1,2,3,4,5,6,7,8,9,10"`)

	t.Log("so has a circuit, with a past from before it was opened")
	b.text(`location.hash = "circuit=3"`)
	b.await(`/All subscribers › Tower › Sector › AP 1\s+3 Jörg Müller\s+\w.*\.\n.*198.19.0.4\/32.*dish-003/s.test(document.getElementById("subject").innerText) &&
		document.querySelector("[data-figure=mbit] path").getBBox().width > 0`)
	b.picture("-circuit")

	t.Log("searches")
	for _, c := range [][2]string{{"muller", "3"}, {"02:00:5e:00:01:2c", "300"}, {"dish-077", "77"}, {"198.19.3.", "300"}} {
		b.search(c[0])
		b.await(fmt.Sprintf(`%s == %q && %s == "1 match"`, listed, c[1], count))
	}
	b.search("12")
	b.await(listed + `[0] == "12" && /^1 to 20 of \d+ matches/.test(` + count + `)`)
	b.click(`[data-key="next"] a`)
	b.await(count + `.startsWith("21 to ") && !` + listed + `.includes("12")`)

	t.Log("a selection pauses the tables, and says so")
	b.text(`getSelection().selectAllChildren(document.querySelector("#circuits tbody td"))`)
	b.await(notice + `.startsWith("Paused") && getSelection().toString().includes("Household")`)
	b.text(`getSelection().removeAllRanges()`)
	b.await(notice + ` == ""`)

	t.Log("on a phone a name and its figures are on screen together")
	b.click(`h1 a`)
	b.do(chromedp.EmulateViewport(360, 640, chromedp.EmulateMobile))
	b.await(count + `.includes("of 300") && document.documentElement.scrollWidth <= 360 &&
		[...document.querySelectorAll(".classes tbody tr")].every(row => row.offsetHeight < 320 && [...row.cells].every(cell => cell.getBoundingClientRect().right <= 360))`)
	b.picture("-phone")
	b.do(chromedp.EmulateViewport(1300, 900))

	t.Log("a dead link is an alert, and the drops that it causes are listed")
	run(t, n.Hub, "ip link set dev b down")
	launch(t, n.a.Host, "ping", "-q", "-w", "600", "-i", "0.1", "-b", "198.18.1.255")
	b.text(`scrollTo(0, 700)`)
	b.await(notice + `.includes("The link of b is down")`)
	b.await(`(([, total, parts]) => parts.includes("link down") && total == parts.match(/\d+/g).reduce((sum, n) => sum + +n, 0))(
		document.querySelectorAll(".now")[1].innerText.match(/(\d+) dropped \((.*?)\)/))`)
	for _, theme := range []string{"light", "dark"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: theme}}})
		must(t, err)
		if b.text(leastContrast+" >= 4.5") != "true" {
			t.Errorf("in the %s theme some text has a contrast of %s", theme, b.text(leastContrast))
		}
	}
	b.picture("-dark")

	t.Log("a router that has stopped gives a warning, and no answer")
	b.search("muller")
	b.await(listed + ` == "3"`)
	b.hasNoComplaints()
	n.stop()
	b.search("77")
	b.await(`scrollY > 0 && ` + notice + `.includes("not answering") && ` + listed + `.length == 0 && ` + count + ` == "No answer."`)
}
