package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"reflect"
	"strconv"
	"strings"

	"github.com/jims-mesh/jims/internal/base/paths"
)

// Default returns the settings of a node that is given none.
func Default() Config {
	var c Config
	setDefaults(reflect.ValueOf(&c).Elem())
	c.fillFromSystem()
	return c
}

// fillFromSystem supplies the defaults that no tag can state.
func (c *Config) fillFromSystem() {
	c.DataDir = cmp.Or(c.DataDir, paths.DataDir())
	c.Socket = cmp.Or(c.Socket, paths.Socket())
}

// FileInUse returns the named file, or else this user's default one if it exists, or else "".
func FileInUse(named string) string {
	if _, err := os.Stat(paths.Config()); named == "" && !errors.Is(err, fs.ErrNotExist) {
		return paths.Config()
	}
	return named
}

// Load reads FileInUse(file), applies KEY=VALUE overrides in order, and validates the result.
// The error names every fault, one to a line.
func Load(file string, overrides []string) (Config, error) {
	c := Default()
	l := newLoader(&c)
	file = FileInUse(file)
	if file != "" {
		l.readFile(file)
	}
	fileKey, fileKeyFile := c.NetworkKey, c.NetworkKeyFile
	for _, override := range overrides {
		l.override(override)
	}
	// A key on the command line replaces the file's, whichever way each is given.
	if c.NetworkKeyFile != fileKeyFile && c.NetworkKey == fileKey {
		c.NetworkKey = ""
	} else if c.NetworkKey != fileKey && c.NetworkKeyFile == fileKeyFile {
		c.NetworkKeyFile = ""
	}
	c.fillFromSystem()
	return c, l.finish()
}

type keyError struct{ key, reason string }

func (e *keyError) Error() string { return e.key + ": " + e.reason }

// blame is for a section's Validate method: it names one of the section's keys, so that the user is told the line.
func blame(key, format string, args ...any) error {
	return &keyError{key, fmt.Sprintf(format, args...)}
}

// loader fills any struct that has the package's tags. A path is the dotted name of a setting, in which
// a number from 1 picks one of several [[sections]].
type loader struct {
	root    reflect.Value
	file    string
	sources map[string]string // from a path to "FILE:LINE"
	faults  []error
}

func newLoader[T any](settings *T) *loader {
	return &loader{root: reflect.ValueOf(settings).Elem(), sources: map[string]string{}}
}

func (l *loader) fail(path string, err error) {
	for at := path; at != ""; at = at[:max(0, strings.LastIndex(at, "."))] {
		if source := l.sources[at]; source != "" {
			path = source + ": " + path
			break
		}
	}
	l.faults = append(l.faults, fmt.Errorf("%s: %w", path, err))
}

func (l *loader) override(assignment string) {
	path, text, found := strings.Cut(assignment, "=")
	path = strings.TrimSpace(path)
	l.sources[path] = "command line"
	if !found {
		l.fail(path, errors.New("write KEY=VALUE, such as beacon.interval=500ms"))
		return
	}
	target, ok := l.resolve(path)
	if !ok {
		l.fail(path, l.unknown(path))
		return
	}
	texts := []string{text}
	if target.isList() {
		texts = splitList(text)
	}
	if err := target.set(texts, ""); err != nil {
		l.fail(path, err)
	}
}

// resolve finds the setting at a path.
func (l *loader) resolve(path string) (setting, bool) {
	current := setting{value: l.root}
	for part := range strings.SplitSeq(path, ".") {
		ok := false
		if current.isSection() {
			current, ok = findSetting(current.value, part)
		} else if current.isSections() {
			current, ok = numberedSection(current, part)
		}
		if !ok {
			return current, false
		}
	}
	return current, !current.isSection() && !current.isSections()
}

// numberedSection picks one of several [[sections]], counting from 1. The number after the last adds one.
func numberedSection(sections setting, number string) (setting, bool) {
	n, err := strconv.Atoi(number)
	if err != nil || n < 1 || n > sections.value.Len()+1 {
		return sections, false
	}
	if n > sections.value.Len() {
		sections.addSection()
	}
	return setting{value: sections.value.Index(n - 1)}, true
}

func (l *loader) finish() error {
	if len(l.faults) == 0 {
		l.validate(l.root, "")
	}
	return errors.Join(l.faults...)
}

func (l *loader) validate(section reflect.Value, prefix string) {
	for _, s := range settingsOf(section) {
		path := prefix + s.key()
		switch {
		case s.isSection():
			l.validate(s.value, path+".")
		case s.isSections():
			for i := range s.value.Len() {
				l.validate(s.value.Index(i), path+"."+strconv.Itoa(i+1)+".")
			}
		default:
			if err := s.check(); err != nil {
				l.fail(path, err)
			}
		}
	}
	if validator, ok := section.Addr().Interface().(interface{ Validate() error }); ok {
		var blamed *keyError
		if err := validator.Validate(); errors.As(err, &blamed) {
			l.fail(prefix+blamed.key, errors.New(blamed.reason))
		} else if err != nil {
			l.fail(strings.TrimSuffix(prefix, "."), err)
		}
	}
}
