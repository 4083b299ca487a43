//go:build interop

package interop

import "testing"

// debianPython is the interpreter that sees python3-stomp.
const debianPython = "/usr/bin/python3"

const everyFeature = "publish: héllo world\nselector: deep\ndurable: while-away\ntransaction: committed1 committed2\n"

func expect(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
}

func TestStompPy(t *testing.T) {
	d := startDaemon(t)
	for _, version := range []string{"1.0", "1.1", "1.2"} {
		t.Run(version, func(t *testing.T) {
			expect(t, d.run(t, debianPython, "stomp_py_client.py", d.tcp, version), everyFeature)
		})
	}
}

func TestStompJS(t *testing.T) {
	expect(t, startDaemon(t).run(t, "node", "stompjs_client.js"), everyFeature)
}

func TestExamples(t *testing.T) {
	const examples = repository + "/examples/"
	d := startDaemon(t)
	expect(t, d.run(t, "go", "run", examples+"go"), "gale at ridge: 48 knots\n")
	expect(t, d.run(t, debianPython, examples+"python/jobs.py", d.tcp), "count the otters, from here\n")
	expect(t, d.run(t, "sh", examples+"shell/survey.sh"), "plot 1: 4 otters\nplot 2: 0 otters\nHELLO\n")
}
