//go:build release

package release

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jims-mesh/jims/test/harness"
)

const modulePath = "github.com/jims-mesh/jims"

func TestNoExportedNameHasChanged(t *testing.T) {
	againstEachRelease(t, func(t *testing.T, old release) {
		changes := breakingChanges(t, old.source, harness.Root())
		if changes != "" {
			t.Errorf("programs written for %s may no longer compile:\n%s", old.name, changes)
		}
	})
}

// apidiff passes a tree by printing nothing, which it would also do if it looked at nothing.
func TestAChangedNameWouldBeNoticed(t *testing.T) {
	t.Parallel()
	before := writeModule(t, map[string]string{
		"kept":            "func Removed() {}; type Entry struct{ Flags uint8 }",
		"gone":            "func Any() {}",
		"internal/hidden": "func Private() {}",
		"internal/sizes":  "type Bytes int; type Count int",
		"uses":            `import "` + modulePath + `/internal/sizes"; var Moved sizes.Bytes; var Retyped sizes.Count`,
	})
	after := writeModule(t, map[string]string{
		"kept":                "func Added() {}; type Entry struct{ Flags uint16 }",
		"internal/hidden":     "",
		"internal/base/sizes": "type Bytes int",
		"uses":                `import "` + modulePath + `/internal/base/sizes"; var Moved, Retyped sizes.Bytes`,
	})
	changes := breakingChanges(t, before, after)
	for _, breaking := range []string{"Removed", "Entry.Flags", "gone", "Retyped"} {
		if !strings.Contains(changes, breaking) {
			t.Errorf("%s is missing from:\n%s", breaking, changes)
		}
	}
	for _, harmless := range []string{"Added", "Private", "Moved"} {
		if strings.Contains(changes, harmless) {
			t.Errorf("%s is among:\n%s", harmless, changes)
		}
	}
}

// breakingChanges lists the exported names that were removed or changed between two trees, a line for each.
// New names and internal packages are left out.
func breakingChanges(t *testing.T, before, after string) string {
	t.Helper()
	apidiff := filepath.Join(harness.Root(), ".tools", "apidiff")
	if _, err := os.Stat(apidiff); err != nil {
		t.Fatalf("%v; run this suite through its make target", err)
	}
	oldAPI := filepath.Join(t.TempDir(), "api")
	_, err := run(before, apidiff, "-m", "-w", oldAPI, modulePath)
	check(t, err)
	changes, err := run(after, apidiff, "-m", "-incompatible", oldAPI, modulePath)
	check(t, err)
	return strings.Join(slices.DeleteFunc(slices.Collect(strings.Lines(changes)), onlyMovedInside), "")
}

// internalFolders matches what comes before the name of one of the module's internal packages.
var internalFolders = regexp.MustCompile(regexp.QuoteMeta(modulePath) + `/internal/(\w+/)*`)

// onlyMovedInside reports whether a change is that an internal package has moved to another folder. No other module can
// import one, so no program can tell. Any other difference in the type still counts.
func onlyMovedInside(change string) bool {
	_, types, _ := strings.Cut(strings.TrimSpace(change), ": changed from ")
	before, after, found := strings.Cut(internalFolders.ReplaceAllString(types, "internal/"), " to ")
	return found && before == after
}

// writeModule makes a module from the declarations of each of its packages.
func writeModule(t *testing.T, packages map[string]string) (top string) {
	t.Helper()
	top = t.TempDir()
	check(t, os.WriteFile(filepath.Join(top, "go.mod"), []byte("module "+modulePath+"\n\ngo 1.26\n"), 0o600))
	for path, declarations := range packages {
		dir := filepath.Join(top, path)
		source := "package " + filepath.Base(path) + "\n" + declarations
		check(t, os.MkdirAll(dir, 0o700))
		check(t, os.WriteFile(filepath.Join(dir, "source.go"), []byte(source), 0o600))
	}
	return top
}
