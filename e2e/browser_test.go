package e2e

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	cdpnetwork "github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
)

// browser is a page in headless Chromium.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu         sync.Mutex
	complaints []string
	requests   int
}

// browse opens a page and waits until a JavaScript condition holds.
func browse(t *testing.T, url, condition string) {
	t.Helper()
	b := openBrowser(t, url)
	b.await(condition)
	b.picture("")
	b.hasNoComplaints()
}

func openBrowser(t *testing.T, url string) *browser {
	t.Helper()
	needTools(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 8*patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := &browser{t: t, ctx: ctx}
	must(t, chromedp.Listen(ctx, func(event any) {
		b.mu.Lock()
		defer b.mu.Unlock()
		switch e := event.(type) {
		case *runtime.EventExceptionThrown:
			b.complaints = append(b.complaints, e.ExceptionDetails.Exception.Description)
		case *runtime.EventConsoleAPICalled:
			b.complaints = append(b.complaints, "a console message")
		case *log.EventEntryAdded:
			b.complaints = append(b.complaints, e.Entry.Text)
		case *cdpnetwork.EventRequestWillBeSent:
			if b.requests++; !strings.HasPrefix(e.Request.URL, url) && !strings.HasPrefix(e.Request.URL, "data:") {
				b.complaints = append(b.complaints, "a request for "+e.Request.URL)
			}
		}
	}))
	must(t, chromedp.Do(ctx, chromedp.EmulateViewport(1300, 900), chromedp.Navigate(url)))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

// text evaluates JavaScript, and returns the result as text.
func (b *browser) text(expression string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	must(b.t, err)
	return text
}

func (b *browser) await(condition string) {
	b.t.Helper()
	defer func() {
		if b.t.Failed() {
			b.t.Logf("%.3000s", b.text("document.body.innerText"))
			b.hasNoComplaints()
		}
	}()
	eventually(b.t, patience, condition, func() bool {
		holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](condition))
		if err != nil || !holds {
			time.Sleep(50 * time.Millisecond) // each look costs the browser a layout
		}
		return err == nil && holds
	})
}

// picture leaves one in the folder that WEIR_SCREENSHOTS names, if it names one.
func (b *browser) picture(suffix string) {
	if folder := os.Getenv("WEIR_SCREENSHOTS"); folder != "" {
		shot := chromedp.CaptureScreenshot()
		if suffix == "" {
			shot = chromedp.FullScreenshot(100)
		}
		picture, err := chromedp.Run(b.ctx, shot)
		must(b.t, err)
		must(b.t, os.WriteFile(filepath.Join(folder, filepath.Base(b.t.Name())+suffix+".png"), picture, 0o600))
	}
}

// hasNoComplaints checks that the page has logged no error, and asked for nothing outside its own URL.
func (b *browser) hasNoComplaints() {
	b.t.Helper()
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.complaints) > 0 || b.requests == 0 {
		b.t.Errorf("after %d requests: %q", b.requests, b.complaints)
	}
}

// relay makes the hub's web server reachable on this namespace's loopback.
func (n *network) relay() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(n.t, err)
	n.t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			outer, err := listener.Accept()
			if err != nil {
				return
			}
			if inner, err := n.Hub.Dial(context.Background(), "tcp", netip.MustParseAddrPort(httpAddress), nil); err == nil {
				for _, pair := range [][2]net.Conn{{inner, outer}, {outer, inner}} {
					go func() {
						_, _ = io.Copy(pair[0], pair[1])
						pair[0].Close()
					}()
				}
			} else {
				outer.Close()
			}
		}
	}()
	return "http://" + listener.Addr().String() + "/"
}
