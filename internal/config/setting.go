package config

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"net"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/units"
)

// setting is one tagged field.
type setting struct {
	value reflect.Value
	tag   reflect.StructTag
}

func settingsOf(section reflect.Value) []setting {
	var settings []setting
	for i := range section.NumField() {
		if s := (setting{section.Field(i), section.Type().Field(i).Tag}); s.key() != "" {
			settings = append(settings, s)
		}
	}
	return settings
}

func findSetting(section reflect.Value, key string) (setting, bool) {
	for _, s := range settingsOf(section) {
		if s.key() == key {
			return s, true
		}
	}
	return setting{}, false
}

func setDefaults(section reflect.Value) {
	for _, s := range settingsOf(section) {
		texts := []string{s.tag.Get("default")}
		if s.isList() {
			texts = splitList(texts[0])
		}
		if s.isSection() {
			setDefaults(s.value)
		} else if s.tag.Get("default") != "" {
			if err := s.set(texts, ""); err != nil {
				panic(fmt.Sprintf("the default of %s: %v", s.key(), err))
			}
		}
	}
}

func readsText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func isSectionType(t reflect.Type) bool { return t.Kind() == reflect.Struct && !readsText(t) }

func (s setting) key() string     { return s.tag.Get("key") }
func (s setting) isSection() bool { return isSectionType(s.value.Type()) }
func (s setting) isList() bool    { return s.value.Kind() == reflect.Slice && !readsText(s.value.Type()) }
func (s setting) isSections() bool {
	return s.isList() && isSectionType(s.value.Type().Elem())
}

func (s setting) isText() bool {
	if s.isList() {
		return s.value.Type().Elem().Kind() == reflect.String
	}
	return s.value.Kind() == reflect.String
}

func (s setting) addSection() reflect.Value {
	s.value.Set(reflect.Append(s.value, reflect.Zero(s.value.Type().Elem())))
	added := s.value.Index(s.value.Len() - 1)
	setDefaults(added)
	return added
}

// splitList reads a,b and also a TOML-like ["a", "b"].
func splitList(text string) []string {
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	var items []string
	for item := range strings.SplitSeq(text, ",") {
		item = strings.Trim(item, " \t\"'")
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

// set takes one text, or any number for a list, and changes nothing on an error. Relative paths start at dir.
func (s setting) set(texts []string, dir string) error {
	candidate := setting{reflect.New(s.value.Type()).Elem(), s.tag}
	for _, text := range texts {
		item := candidate.value
		if s.isList() {
			item.Set(reflect.Append(item, reflect.Zero(item.Type().Elem())))
			item = item.Index(item.Len() - 1)
		}
		if err := parse(item, s.normalise(text, dir)); err != nil && s.tag.Get("is") == "secret" {
			return errors.New("the value is not valid")
		} else if err != nil {
			return err
		}
	}
	if err := candidate.check(); err != nil {
		return err
	}
	s.value.Set(candidate.value)
	return nil
}

func (s setting) normalise(text, dir string) string {
	text = strings.TrimSpace(text)
	switch {
	case s.tag.Get("oneof") != "":
		return strings.ToLower(text)
	case s.tag.Get("is") != "path" || text == "" || filepath.IsAbs(text):
		return text
	case strings.HasPrefix(text, "~/"):
		return paths.Expand(text)
	}
	return filepath.Join(dir, text)
}

func parse(into reflect.Value, text string) (err error) {
	switch target := into.Addr().Interface().(type) {
	case *time.Duration:
		*target, err = units.ParseDuration(text)
		return err
	case *units.Size:
		*target, err = units.ParseSize(text)
		return err
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	}
	switch {
	case into.Kind() == reflect.String:
		into.SetString(text)
	case into.Kind() == reflect.Bool:
		word := strings.ToLower(text)
		into.SetBool(slices.Contains([]string{"true", "yes", "on", "1"}, word))
		if !into.Bool() && !slices.Contains([]string{"false", "no", "off", "0"}, word) {
			return fmt.Errorf("%q is neither true nor false", text)
		}
	case into.CanFloat():
		f, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(f) || math.IsInf(f, 0) {
			return fmt.Errorf("%q is not a number such as 0.5", text)
		}
		into.SetFloat(f)
	case into.CanUint():
		u, err := strconv.ParseUint(text, 10, into.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number in range", text)
		}
		into.SetUint(u)
	default:
		i, err := strconv.ParseInt(text, 10, into.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number in range", text)
		}
		into.SetInt(i)
	}
	return nil
}

func (s setting) check() error {
	if !s.isList() {
		return s.checkItem(s.value)
	}
	for i := range s.value.Len() {
		if err := s.checkItem(s.value.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (s setting) checkItem(item reflect.Value) error {
	if words := s.tag.Get("oneof"); words != "" && !slices.Contains(strings.Split(words, "|"), item.String()) {
		return fmt.Errorf("%q is not one of %s", item.String(), strings.ReplaceAll(words, "|", ", "))
	}
	if s.tag.Get("is") == "address" && item.String() != "" {
		_, port, _ := net.SplitHostPort(item.String())
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return fmt.Errorf("%q is not a HOST:PORT such as 127.0.0.1:8080 or [::1]:8080", item.String())
		}
	}
	if least := s.tag.Get("min"); least != "" && magnitude(item) < bound(item, least) {
		return fmt.Errorf("%v is too small: the least is %s", item, least)
	}
	if most := s.tag.Get("max"); most != "" && magnitude(item) > bound(item, most) {
		return fmt.Errorf("%v is too large: the most is %s", item, most)
	}
	return nil
}

func magnitude(v reflect.Value) float64 { return v.Convert(reflect.TypeFor[float64]()).Float() }

func bound(like reflect.Value, text string) float64 {
	v := reflect.New(like.Type()).Elem()
	if err := parse(v, text); err != nil {
		panic(fmt.Sprintf("a min or max tag: %v", err))
	}
	return magnitude(v)
}
