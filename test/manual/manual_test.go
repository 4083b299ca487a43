// Package manual_test keeps the README, the docs and the index of tests in step with the tree.
package manual_test

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// testIndex describes the suites, and names the tests of each use case.
const testIndex = "test/README.md"

var (
	tree = os.DirFS("../..")

	link        = regexp.MustCompile(`\]\(([^):\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.+)$`)
	punctuation = regexp.MustCompile(`[^\w -]`)
	citedTest   = regexp.MustCompile("`(Test\\w+)`")
	definedTest = regexp.MustCompile(`(?m)^func (Test\w+)\(`)
)

// find returns the first group of each match in a file.
func find(t *testing.T, pattern *regexp.Regexp, file string) (found []string) {
	t.Helper()
	text, err := fs.ReadFile(tree, file)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range pattern.FindAllStringSubmatch(string(text), -1) {
		found = append(found, match[1])
	}
	return found
}

func anchorOf(title string) string {
	return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(title), ""), " ", "-")
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, err := fs.Glob(tree, "docs/*.md")
	if err != nil || len(pages) == 0 {
		t.Fatal("no pages", err)
	}
	listed := find(t, link, "README.md")
	for _, page := range pages {
		if !slices.Contains(listed, page) {
			t.Errorf("the README does not list %s", page)
		}
	}
	for _, page := range append(pages, "README.md", testIndex) {
		for _, target := range find(t, link, page) {
			name, anchor, _ := strings.Cut(target, "#")
			file := page
			if name != "" {
				file = path.Join(path.Dir(page), name)
			}
			isAnchored := func(title string) bool { return anchorOf(title) == anchor }
			if _, err := fs.Stat(tree, file); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.ContainsFunc(find(t, heading, file), isAnchored) {
				t.Errorf("%s: there is no heading for %s", page, target)
			}
		}
	}
}

func TestUseCasesNameTestsThatExist(t *testing.T) {
	var defined []string
	err := fs.WalkDir(tree, ".", func(file string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (file == ".git" || file == ".tools") {
			return fs.SkipDir
		}
		if strings.HasSuffix(file, "_test.go") {
			defined = append(defined, find(t, definedTest, file)...)
		}
		return err
	})
	cited := find(t, citedTest, testIndex)
	if err != nil || len(cited) == 0 {
		t.Fatal("no tests are cited", err)
	}
	for _, name := range cited {
		if !slices.Contains(defined, name) {
			t.Errorf("there is no %s", name)
		}
	}
}
