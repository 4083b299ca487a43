package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

var sectionNumber = regexp.MustCompile(`\.[0-9]+\b`)

// unknown explains a path that names no setting.
func (l *loader) unknown(path string) error {
	path = strings.ToLower(sectionNumber.ReplaceAllString(path, ""))
	section, key := splitPath(path)
	all := allPaths(l.root.Type(), "")
	// Otherwise the nearest spelling would be the top-level port, which is the beacons'. Changing that would cut the
	// node off.
	if slices.Contains([]string{"port", "host", "address", "bind"}, key) && slices.Contains(all, section+".listen") {
		return fmt.Errorf("there is no such setting; did you mean %s.listen, which takes HOST:PORT?", section)
	}
	best := ""
	bestCost := len(key)/3 + 3 // anything that costs this much is too far off to suggest
	for _, known := range all {
		knownSection, knownKey := splitPath(known)
		cost := editDistance(path, known)
		if knownSection == section && len(key) >= 3 && strings.Contains(knownKey, key) {
			cost = min(cost, 2)
		}
		if knownSection != section {
			cost = min(cost, 2*editDistance(key, knownKey)+2)
		}
		if cost < bestCost {
			best, bestCost = known, cost
		}
	}
	bestSection, _ := splitPath(best)
	switch {
	case best == "":
		return errors.New("there is no such setting; docs/configuration.md lists them all")
	case best == path && strings.Contains(strings.Join(all, " "), best+"."):
		return fmt.Errorf("the section is spelt %s, and a value belongs to one of its keys", best)
	case bestSection == "" && section != "":
		return fmt.Errorf("there is no such setting; did you mean %s, which goes above the first [section]?", best)
	}
	return fmt.Errorf("there is no such setting; did you mean %s?", best)
}

func splitPath(path string) (section, key string) {
	dot := strings.LastIndex(path, ".")
	return path[:max(dot, 0)], path[dot+1:]
}

func allPaths(section reflect.Type, prefix string) []string {
	var all []string
	for _, s := range settingsOf(reflect.New(section).Elem()) {
		all = append(all, prefix+s.key())
		if s.isSection() {
			all = append(all, allPaths(s.value.Type(), prefix+s.key()+".")...)
		} else if s.isSections() {
			all = append(all, allPaths(s.value.Type().Elem(), prefix+s.key()+".")...)
		}
	}
	return all
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			distance := min(diagonal, row[j]+1, row[j+1]+1)
			diagonal = row[j+1]
			row[j+1] = distance
		}
	}
	return row[len(b)]
}
