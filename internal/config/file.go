package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/jims-mesh/jims/internal/base/textfile"
)

// table is a TOML table as the library decodes it.
type table = map[string]any

func (l *loader) readFile(file string) {
	text, err := textfile.ReadFile(file)
	if err != nil {
		l.faults = append(l.faults, fmt.Errorf("cannot read the configuration: %w", err))
		return
	}
	l.readText(file, text)
}

func (l *loader) readText(file, text string) {
	var document table
	if err := toml.Unmarshal([]byte(text), &document); err != nil {
		l.faults = append(l.faults, syntaxError(file, text, err))
		return
	}
	l.file = file
	lines := keyLines(text)
	for path, line := range lines {
		l.sources[path] = file + ":" + strconv.Itoa(line)
	}
	l.readTable(l.root, document, "", lines)
}

func (l *loader) readTable(section reflect.Value, values table, prefix string, lines map[string]int) {
	inFileOrder := func(a, b string) int {
		return cmp.Or(cmp.Compare(lines[prefix+a], lines[prefix+b]), cmp.Compare(a, b))
	}
	for _, key := range slices.SortedFunc(maps.Keys(values), inFileOrder) {
		path := prefix + key
		s, known := findSetting(section, key)
		inner, isTable := values[key].(table)
		items, isArray := values[key].([]any)
		if !isArray {
			items = []any{values[key]}
		}
		switch {
		case !known:
			l.fail(path, l.unknown(path))
		case s.isSection() && isTable:
			l.readTable(s.value, inner, path+".", lines)
		case s.isSection():
			l.fail(path, fmt.Errorf("this is a section: write [%s] on a line of its own, with its keys below", path))
		case s.isSections():
			for i, item := range items {
				inner, isTable := item.(table)
				if !isTable || !isArray {
					l.fail(path, fmt.Errorf("write [[%s]], with double brackets, above each one", key))
					break
				}
				l.readTable(s.addSection(), inner, path+"."+strconv.Itoa(i+1)+".", lines)
			}
		case isArray && !s.isList():
			l.fail(path, errors.New("it takes one value, not a list"))
		default:
			if err := l.readValues(s, items, isArray); err != nil {
				l.fail(path, err)
			}
		}
	}
}

func (l *loader) readValues(s setting, items []any, isArray bool) error {
	var texts []string
	for _, item := range items {
		switch item := item.(type) {
		case string:
			if err := textfile.CheckKnown(item); err != nil {
				return err
			}
		case float64:
			if s.isText() { // 1.10 would become 1.1
				return errors.New("it takes text, so put the value in quotes")
			}
		case bool, int64:
		default:
			return errors.New("it takes a plain value, such as a number or text in quotes")
		}
		texts = append(texts, fmt.Sprint(item))
	}
	if s.isList() && !isArray {
		texts = splitList(texts[0])
	}
	return s.set(texts, filepath.Dir(l.file))
}

// keyLines gives the line on which each path first appears in a valid document.
func keyLines(text string) map[string]int {
	lines := map[string]int{}
	counts := map[string]int{} // how many of each [[section]] there have been
	var parser unstable.Parser
	parser.Reset([]byte(text))
	section := ""
	for parser.NextExpression() {
		expression := parser.Expression()
		path := ""
		if expression.Kind == unstable.KeyValue {
			path = section
		}
		for keys := expression.Key(); keys.Next(); {
			line := parser.Shape(keys.Node().Raw).Start.Line
			path += string(keys.Node().Data)
			lines[path] = cmp.Or(lines[path], line)
			if expression.Kind == unstable.ArrayTable && keys.IsLast() {
				counts[path]++
			}
			if counts[path] > 0 {
				path += "." + strconv.Itoa(counts[path])
				lines[path] = cmp.Or(lines[path], line)
			}
			path += "."
		}
		if expression.Kind != unstable.KeyValue {
			section = path
		}
	}
	return lines
}

// syntaxHints explain the usual slips. The line itself is never quoted, as it may hold a key.
var syntaxHints = []struct {
	line *regexp.Regexp
	hint string
}{
	{
		regexp.MustCompile(`^[^#]*\x{fffd}`),
		"the line has characters in an unknown encoding; use plain quotes, and save the file as UTF-8",
	},
	{regexp.MustCompile(`[“”‘’„]`), `replace the curly quotes with plain ones (")`},
	{
		regexp.MustCompile(`[\x{a0}\x{200b}\x{202f}\x{feff}]`),
		"the line holds an invisible character, such as a no-break space; type it again",
	},
	{regexp.MustCompile(`^\s*(;|//)`), "a comment starts with #"},
	{regexp.MustCompile(`^\s*[\w.]+\s*:`), "write = between a key and its value"},
	{
		regexp.MustCompile(`^[^="']*=\s*\[?\s*[^\s"'\[]`),
		`text, sizes and durations go in quotes, as in interval = "500ms"`,
	},
	{regexp.MustCompile(`".*\\`), "put a value with backslashes in single quotes"},
}

func syntaxError(file, text string, err error) error {
	reason := strings.TrimPrefix(err.Error(), "toml: ")
	var located *toml.DecodeError
	if !errors.As(err, &located) {
		return fmt.Errorf("%s: %s", file, reason)
	}
	row, _ := located.Position()
	lines := strings.Split(text, "\n")
	isRepeatedKey := strings.Contains(reason, "already") // the library's own words say that best
	if row >= 1 && row <= len(lines) && !isRepeatedKey {
		for _, h := range syntaxHints {
			if h.line.MatchString(lines[row-1]) {
				return fmt.Errorf("%s:%d: %s", file, row, h.hint)
			}
		}
	}
	return fmt.Errorf("%s:%d: %s", file, row, reason)
}
