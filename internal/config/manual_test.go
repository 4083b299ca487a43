package config

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the reference in docs/configuration.md")

const (
	manualPath   = "../../docs/configuration.md"
	manualMarker = "<!-- Generated from here on: go test ./internal/config -update -->\n"
)

func TestManualListsEverySetting(t *testing.T) {
	page, err := os.ReadFile(manualPath)
	if err != nil {
		t.Fatal(err)
	}
	introduction, _, _ := strings.Cut(string(page), manualMarker)
	want := introduction + manualMarker + reference(t, reflect.TypeFor[Config](), "Top level", "")
	if *update {
		if err := os.WriteFile(manualPath, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if string(page) != want {
		t.Fatal("docs/configuration.md is out of date: run go test ./internal/config -update")
	}
}

func reference(t *testing.T, section reflect.Type, title, prefix string) string {
	rows, below := "", ""
	for _, s := range settingsOf(reflect.New(section).Elem()) {
		switch path := prefix + s.key(); {
		case s.isSection():
			below += reference(t, s.value.Type(), "`["+path+"]`", path+".")
		case s.isSections():
			below += reference(t, s.value.Type().Elem(), "`[["+path+"]]`", path+".")
		case s.tag.Get("doc") == "":
			t.Errorf("%s has no doc tag", path)
		default:
			fallback := s.tag.Get("default")
			if fallback != "" {
				fallback = "`" + fallback + "`"
			}
			rows += fmt.Sprintf("| `%s` | %s | %s | %s |\n", s.key(), fallback, allowed(s), strings.ReplaceAll(s.tag.Get("doc"), "|", `\|`))
		}
	}
	return "\n### " + title + "\n\n| Key | Default | Values | Meaning |\n|---|---|---|---|\n" + rows + below
}

func allowed(s setting) string {
	values := "text"
	switch least, most := s.tag.Get("min"), s.tag.Get("max"); {
	case s.tag.Get("oneof") != "":
		values = "`" + strings.ReplaceAll(s.tag.Get("oneof"), "|", "`, `") + "`"
	case least != "" && most != "":
		values = least + " to " + most
	case least != "":
		values = least + " or more"
	case most != "":
		values = "up to " + most
	case s.tag.Get("is") == "path":
		values = "path"
	case s.tag.Get("is") == "address":
		values = "`HOST:PORT`"
	case s.value.Kind() == reflect.Bool:
		values = "`true`, `false`"
	case s.value.CanInt() || s.value.CanUint() || s.value.CanFloat():
		values = "number"
	}
	if s.isList() {
		return "list (" + values + ")"
	}
	return values
}
