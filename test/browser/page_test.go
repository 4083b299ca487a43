//go:build browser

package browser

import (
	"fmt"
	"regexp"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

const phone, desktop = 375, 1280

// mesh returns a way to start nodes that hear each other on loopback.
func mesh(t *testing.T) func(name string, settings ...string) *harness.Daemon {
	key := harness.NewKeyFile(t)
	port := harness.FreePort(t)
	return func(name string, settings ...string) *harness.Daemon {
		settings = append(settings, "interfaces=lo", fmt.Sprint("port=", port), "web.listen=127.0.0.1:0")
		d := harness.NewDaemon(t, name, key, settings...)
		d.Start()
		return d
	}
}

func page(d *harness.Daemon) string {
	return regexp.MustCompile(`http://[0-9.:]+/`).FindString(d.Log())
}

func TestAMessageGoesFromOnePageToAnotherAsText(t *testing.T) {
	const name = `<img src=x onerror=alert(1)><b>ann`
	const text = `<script>document.title='run'</script><i>wind</i> & "rain" ☔`
	start := mesh(t)
	c := startChromium(t)
	ann, bob := start(name), start("bob")
	for i, widths := range [][2]int{{phone, desktop}, {desktop, phone}} {
		sender := c.open(page(ann), widths[0])
		receiver := c.open(page(bob), widths[1])
		topic := fmt.Sprint("weather", i)
		sender.await("#name", name)
		receiver.await("#nodes", name)
		receiver.submit("#topic", topic)
		sender.submit("#destination", topic, "#text", text)
		receiver.await("#inbox", text)
		receiver.await("#inbox", name)
		receiver.await("#buffer", topic)
		receiver.await("#contacts", name)
		sender.await("#outbox tr:nth-child(2)", topic+"delivered")
		sender.evaluate("document.querySelector('#outbox button').click()")
		sender.await("#why", "Every known subscriber has it")

		sender.submit("#destination", "inbox@bob", "#text", "for bob alone")
		if got := bob.Jims("pull", "inbox", "--count", "1", "--timeout", "1m"); got != "for bob alone\n" {
			t.Errorf("bob's queue had %q", got)
		}
		for _, b := range []*tab{sender, receiver} {
			got := b.evaluate("[document.querySelectorAll('main img, main script, #inbox i, h1 *').length, " +
				"document.documentElement.scrollWidth > innerWidth]")
			if got != "[0,false]" {
				t.Errorf("at %d pixels, [elements made from markup, scrolls sideways] = %s", b.width, got)
			}
		}
	}
	if len(c.errors) > 0 {
		t.Errorf("the console has errors: %s", c.errors)
	}
}

func TestThePageAsksForItsTokenAndExplainsRefusals(t *testing.T) {
	const token = "correct horse battery"
	d := mesh(t)("guarded", "web.token="+token)
	c := startChromium(t)
	b := c.open(page(d), phone)
	b.await("form", "needs its token")
	b.submit("input", token)
	b.await("#name", "guarded")
	b.submit("#destination", "inbox@nobody", "#text", "kept")
	b.await("#sent", "no node called")
	if typed := b.evaluate("document.querySelector('#text').value"); typed != `"kept"` || len(c.errors) == 0 {
		t.Errorf("the text is now %s; and the refusal should have shown that console errors are seen", typed)
	}
	d.Kill()
	b.await("#health", "No answer")
}
