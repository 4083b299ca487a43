package main

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

func simulate(t *testing.T, stdin, args string) (status int, stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	status = run(context.Background(), strings.Fields("sim "+args), strings.NewReader(stdin), &out, &errs)
	return status, out.String(), errs.String()
}

func TestSimPrintsOneObjectForOnePolicy(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("messages.txt", []byte("0 C M1 a c 250000\n0 C M2 c a 1\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	const contacts = "10 CONN a b up\n20 CONN a b down\n100 CONN b c up\n110 CONN b c down\n"
	status, stdout, stderr := simulate(t, contacts,
		"--contacts - --messages messages.txt --ttl 24h --buffer 2MB --rate 250kB --policy adaptive --json")
	var got struct {
		Wanted, Possible, Delivered, Transfers int
		Control                                int     `json:"control_bytes"`
		Latency                                float64 `json:"median_latency_s"`
	}
	if err := json.Unmarshal([]byte(stdout), &got); err != nil || status != 0 || stderr != "" {
		t.Fatalf("status %d, %v, %s%s", status, err, stdout, stderr)
	}
	if got.Wanted != 2 || got.Possible != 1 || got.Delivered != 1 || got.Transfers != 3 ||
		got.Control == 0 || int(got.Latency) != 101 {
		t.Errorf("got %s", stdout)
	}
}

func TestSimComparesRunsAndReplaysWhatItSaved(t *testing.T) {
	t.Chdir(t.TempDir())
	const small = "--scenario villages --village-size 3 --duration 12h --count 30 "
	_, table, _ := simulate(t, "", small+"--ferries 0,2 --buffer 1MB,2MB --policy direct,adaptive --report r.html")
	page, _ := os.ReadFile("r.html")
	if strings.Count(table, "\n") != 9 || !strings.Contains(table, "adaptive, 2MB, ferries 2") ||
		!strings.Contains(string(page), "Delivery against transfers") {
		t.Errorf("got\n%s\n%s", table, page)
	}
	_, generated, _ := simulate(t, "", small+"--topics 2 --policy direct --save s.txt")
	_, replayed, stderr := simulate(t, "", "--contacts s.txt --policy direct")
	firstFields := func(table string) string { return strings.Join(strings.Fields(table)[:17], " ") }
	if generated == "" || firstFields(generated) != firstFields(replayed) {
		t.Errorf("generated\n%sreplayed\n%s%s", generated, replayed, stderr)
	}
}

func TestSimRunsAFieldShapeAndSaysWhenItIsTooSlowForItsMessages(t *testing.T) {
	const valley = "--scenario line --sites 6 --trip 12h --count 50 --policy adaptive "
	status, table, stderr := simulate(t, "", valley+"--duration 60d --ttl 14d")
	allDelivered := strings.Contains(strings.Join(strings.Fields(table), " "), "adaptive 50 50 50 ")
	if status != 0 || !allDelivered || stderr != "" {
		t.Errorf("status %d, %s%s", status, table, stderr)
	}
	if _, _, stderr := simulate(t, "", valley); !strings.Contains(stderr, "a longer --ttl or --duration") {
		t.Errorf("got %q", stderr)
	}
}

func TestSimExplainsMistakes(t *testing.T) {
	for args, want := range map[string]string{
		"":                                      "--contacts FILE",
		"--scenario city":                       "villages or waypoint",
		"--scenario villages --policy maxprop":  "adaptive, sociable",
		"--scenario villages --nodes 5":         "--nodes goes with --scenario waypoint",
		"--scenario villages --buffer lots":     "--buffer",
		"--scenario villages --rate 0":          "--rate",
		"--scenario villages --ttl 0":           "--ttl",
		"--scenario villages --villages 900000": "too large",
		"--scenario waypoint --speed NaN":       "more than zero",
		"--scenario line --sites 1":             "at least 2 sites",
		"--scenario line --sites 4 --topics 1":  "--subscribers",
		"--scenario villages --sites 4":         "--sites goes with --scenario and a field shape",
		"--scenario waypoint --trip 1h":         "--trip goes with --scenario villages, or a field shape",
		"--contacts absent.txt":                 "absent.txt",
		"--contacts -":                          "no contacts",
	} {
		status, stdout, stderr := simulate(t, "", args)
		if status == 0 || stdout != "" || !strings.Contains(stderr, want) {
			t.Errorf("%q: status %d, %s%s", args, status, stdout, stderr)
		}
	}
}
