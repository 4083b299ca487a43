//go:build release

// Package release checks that this tree keeps faith with every release: it opens their stores, carries for their
// nodes, serves their clients and still has their exported Go names. Each release is built from the git history.
package release

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

// releasedCommits is the one list of what has been released. Add each new release to it.
var releasedCommits = []string{
	"42311f27f6193e4c30f5f6b591b2572ae5eb474d",
}

// release is a released commit, unpacked and built.
type release struct {
	name   string
	source string // the top of its tree
}

// releases is filled before any test runs.
var releases []release

func TestMain(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (status int, err error) {
	dir, err := os.MkdirTemp("", "jims-releases")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	for _, commit := range releasedCommits {
		built, err := build(commit, dir)
		if err != nil {
			return 0, err
		}
		releases = append(releases, built)
	}
	return m.Run(), nil
}

// build unpacks a commit under a directory, and builds its programs.
func build(commit, under string) (release, error) {
	r := release{name: commit[:7], source: filepath.Join(under, commit)}
	archive := r.source + ".tar"
	if _, err := run(harness.Root(), "git", "archive", "--prefix", commit+"/", "-o", archive, commit); err != nil {
		return release{}, fmt.Errorf("release %s cannot be read from the git history, which this suite needs: "+
			"run it in a full clone, or deepen this one with git fetch --unshallow\n%w", r.name, err)
	}
	if _, err := run(under, "tar", "-xf", archive); err != nil {
		return release{}, err
	}
	// The tag is the Makefile's, so that the packages which both trees have are compiled once.
	_, err := run(r.source, "go", "build", "-buildvcs=false", "-tags", "nethttpomithttp2", "-o", "bin/",
		"./cmd/jimsd", "./cmd/jims", "./examples/go")
	return r, err
}

// run runs a program in a directory and returns its output. Its error includes what the program said.
func run(dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	command := exec.Command(program, args...)
	command.Dir = dir
	command.Stderr = &stderr
	out, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, &stderr)
	}
	return string(out), nil
}

func (r release) daemon() string  { return filepath.Join(r.source, "bin", "jimsd") }
func (r release) tool() string    { return filepath.Join(r.source, "bin", "jims") }
func (r release) example() string { return filepath.Join(r.source, "bin", "go") }

// againstEachRelease runs a test once for each release.
func againstEachRelease(t *testing.T, test func(t *testing.T, old release)) {
	t.Parallel()
	for _, old := range releases {
		t.Run(old.name, func(t *testing.T) {
			t.Parallel()
			test(t, old)
		})
	}
}

func TestAMissingReleaseIsAnErrorThatNamesTheRemedy(t *testing.T) {
	t.Parallel()
	_, err := build(strings.Repeat("1", 40), t.TempDir())
	if err == nil || !strings.Contains(err.Error(), "git fetch --unshallow") {
		t.Fatalf("got %v", err)
	}
}
