//go:build browser

// Package browser drives the page in headless Chromium, against real daemons on loopback.
package browser

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jims-mesh/jims/test/harness"
)

// chromium speaks the DevTools protocol over a pair of pipes.
type chromium struct {
	t        *testing.T
	commands *os.File
	answers  *os.File
	reader   *bufio.Reader
	count    int
	// errors has what any tab's console has complained of.
	errors []string
}

func startChromium(t *testing.T) *chromium {
	commandsOut, commandsIn, _ := os.Pipe()
	answersOut, answersIn, _ := os.Pipe()
	// No name resolves, so the browser can reach nothing but the addresses on loopback that it is given.
	process := exec.Command("chromium", "--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-pipe",
		"--user-data-dir="+harness.TempDir(t),
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update",
		"--disable-features=MediaRouter", "--no-first-run", "--hide-scrollbars", "about:blank")
	process.ExtraFiles = []*os.File{commandsOut, answersIn}
	process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := process.Start(); err != nil {
		t.Fatalf("%v; install Debian's chromium", err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-process.Process.Pid, syscall.SIGKILL)
		_ = process.Wait()
	})
	return &chromium{t: t, commands: commandsIn, answers: answersOut, reader: bufio.NewReader(answersOut)}
}

// answer has the fields of every result that these tests use.
type answer struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value json.RawMessage }
	ExceptionDetails    json.RawMessage
}

func (c *chromium) call(session, method, params string) answer {
	c.t.Helper()
	c.count++
	if session != "" {
		session = fmt.Sprintf(`,"sessionId":%q`, session)
	}
	_, _ = fmt.Fprintf(c.commands, `{"id":%d,"method":%q,"params":%s%s}`+"\x00", c.count, method, params, session)
	_ = c.answers.SetReadDeadline(time.Now().Add(harness.Patience))
	for {
		text, err := c.reader.ReadString(0)
		var m struct {
			ID     int
			Method string
			Result answer
			Error  json.RawMessage
		}
		decoded := err == nil && json.Unmarshal([]byte(strings.TrimSuffix(text, "\x00")), &m) == nil
		if !decoded || m.Error != nil || m.Result.ExceptionDetails != nil {
			c.t.Fatalf("%s %s: %v %.500s", method, params, err, text)
		}
		logsError := strings.Contains(text, `"level":"error"`) || strings.Contains(text, `"type":"error"`)
		if m.Method == "Runtime.exceptionThrown" || logsError {
			c.errors = append(c.errors, text)
		}
		if m.ID == c.count {
			return m.Result
		}
	}
}

type tab struct {
	*chromium
	session string
	width   int
}

func (c *chromium) open(address string, width int) *tab {
	c.t.Helper()
	target := c.call("", "Target.createTarget", `{"url":"about:blank","newWindow":true}`).TargetID
	attached := c.call("", "Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, target))
	b := &tab{c, attached.SessionID, width}
	c.call(b.session, "Runtime.enable", "{}")
	c.call(b.session, "Log.enable", "{}")
	b.resize(800)
	c.call(b.session, "Page.navigate", fmt.Sprintf(`{"url":%q}`, address))
	return b
}

func (b *tab) resize(height int) {
	metrics := fmt.Sprintf(`{"width":%d,"height":%d,"deviceScaleFactor":1,"mobile":false}`, b.width, height)
	b.call(b.session, "Emulation.setDeviceMetricsOverride", metrics)
}

func quote(text string) string {
	quoted, _ := json.Marshal(text)
	return string(quoted)
}

// evaluate returns an expression's value as JSON.
func (b *tab) evaluate(expression string) string {
	b.t.Helper()
	params := `{"returnByValue":true,"expression":` + quote(expression) + `}`
	return string(b.call(b.session, "Runtime.evaluate", params).Result.Value)
}

// await waits for an element to show some text.
func (b *tab) await(selector, text string) {
	b.t.Helper()
	shows := fmt.Sprintf("document.querySelector(%s)?.textContent.includes(%s)", quote(selector), quote(text))
	harness.Eventually(b.t, selector+" to show "+text, func() bool { return b.evaluate(shows) == "true" })
}

// submit types into fields, given as selector and text in turn, and presses the button of their form.
func (b *tab) submit(fields ...string) {
	b.t.Helper()
	for i := 0; i < len(fields); i += 2 {
		b.evaluate(fmt.Sprintf("document.querySelector(%s).select()", quote(fields[i])))
		b.call(b.session, "Input.insertText", `{"text":`+quote(fields[i+1])+`}`)
	}
	b.evaluate(fmt.Sprintf("document.querySelector(%s).form.querySelector('button').click()", quote(fields[0])))
}

func (b *tab) screenshot(path, scheme string) {
	b.t.Helper()
	media := fmt.Sprintf(`{"features":[{"name":"prefers-color-scheme","value":%q}]}`, scheme)
	b.call(b.session, "Emulation.setEmulatedMedia", media)
	var height int
	_, _ = fmt.Sscan(b.evaluate("document.documentElement.scrollHeight"), &height)
	b.resize(height)
	if err := os.WriteFile(path, b.call(b.session, "Page.captureScreenshot", "{}").Data, 0o644); err != nil {
		b.t.Fatal(err)
	}
}
