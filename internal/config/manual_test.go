package config

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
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
	want := introduction + manualMarker + reference(t, fieldComments(t), reflect.TypeFor[Config](), "Top level", "")
	if *update {
		if err := os.WriteFile(manualPath, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	} else if string(page) != want {
		t.Fatal("docs/configuration.md is out of date: run go test ./internal/config -update")
	}
}

// fieldComments returns the comment of each struct field in the package, as one line, by TYPE.FIELD.
func fieldComments(t *testing.T) map[string]string {
	names, err := filepath.Glob("*.go")
	if err != nil {
		t.Fatal(err)
	}
	comments := map[string]string{}
	for _, name := range names {
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ParseComments)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if declared, isType := node.(*ast.TypeSpec); isType {
				addFieldComments(comments, declared)
			}
		}
	}
	return comments
}

func addFieldComments(comments map[string]string, declared *ast.TypeSpec) {
	structure, isStruct := declared.Type.(*ast.StructType)
	if !isStruct {
		return
	}
	for _, field := range structure.Fields.List {
		for _, name := range field.Names {
			comments[declared.Name.Name+"."+name.Name] = strings.Join(strings.Fields(field.Doc.Text()), " ")
		}
	}
}

func fieldName(section reflect.Type, s setting) string {
	for field := range section.Fields() {
		if field.Tag == s.tag {
			return section.Name() + "." + field.Name
		}
	}
	return ""
}

func reference(t *testing.T, comments map[string]string, section reflect.Type, title, prefix string) string {
	rows, below := "", ""
	for _, s := range settingsOf(reflect.New(section).Elem()) {
		path := prefix + s.key()
		meaning := comments[fieldName(section, s)]
		switch {
		case s.isSection():
			below += reference(t, comments, s.value.Type(), "`["+path+"]`", path+".")
		case s.isSections():
			below += reference(t, comments, s.value.Type().Elem(), "`[["+path+"]]`", path+".")
		case meaning == "":
			t.Errorf("%s has no comment", path)
		default:
			fallback := s.tag.Get("default")
			if fallback != "" {
				fallback = "`" + fallback + "`"
			}
			meaning = strings.ReplaceAll(meaning, "|", `\|`)
			rows += fmt.Sprintf("| `%s` | %s | %s | %s |\n", s.key(), fallback, allowed(s), meaning)
		}
	}
	return "\n### " + title + "\n\n| Key | Default | Values | Meaning |\n|---|---|---|---|\n" + rows + below
}

func allowed(s setting) string {
	values := "text"
	least, most := s.tag.Get("min"), s.tag.Get("max")
	switch {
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
