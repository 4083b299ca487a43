package main

import (
	"flag"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/jims-mesh/jims/internal/protocol/controlapi"
	"github.com/jims-mesh/jims/internal/protocol/refusal"
)

var update = flag.Bool("update", false, "rewrite testdata/names.txt")

// Scripts rely on these names, and a Go rename would change them with every other test still passing.
func TestCommandsFlagsAndJSONFieldsKeepTheirNames(t *testing.T) {
	got := flagsOf(new(app).rootCommand())
	for _, answer := range []reflect.Type{
		reflect.TypeFor[controlapi.Status](),
		reflect.TypeFor[controlapi.Peer](),
		reflect.TypeFor[controlapi.Buffer](),
		reflect.TypeFor[controlapi.Outbox](),
		reflect.TypeFor[controlapi.Message](),
		reflect.TypeFor[controlapi.Backlog](),
		reflect.TypeFor[controlapi.Trace](),
		reflect.TypeFor[controlapi.Sample](),
		reflect.TypeFor[controlapi.Health](),
		reflect.TypeFor[controlapi.OverlayStatus](),
		reflect.TypeFor[controlapi.OverlayReport](),
		reflect.TypeFor[refusal.Error](),
		reflect.TypeFor[messageJSON](),
		reflect.TypeFor[pingResult](),
		reflect.TypeFor[controlapi.Retried](),
	} {
		got += answer.Name() + " {" + fieldsOf(answer) + "}\n"
	}
	const file = "testdata/names.txt"
	if *update {
		if err := os.WriteFile(file, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(file); err != nil || string(want) != got {
		t.Errorf("%s differs (%v). Names may be added, with -update, but never changed or removed:\n%s", file, err, got)
	}
}

func flagsOf(command *cobra.Command) string {
	line := command.CommandPath()
	command.LocalFlags().VisitAll(func(f *pflag.Flag) {
		line += " --" + f.Name
		if f.Shorthand != "" {
			line += ",-" + f.Shorthand
		}
	})
	line += "\n"
	for _, inner := range command.Commands() {
		line += flagsOf(inner)
	}
	return line
}

func fieldsOf(t reflect.Type) string {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return ""
	}
	var names []string
	for _, field := range reflect.VisibleFields(t) {
		if field.Anonymous || !field.IsExported() {
			continue
		}
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if inner := fieldsOf(field.Type); inner != "" {
			name += "{" + inner + "}"
		}
		names = append(names, name)
	}
	return strings.Join(names, " ")
}
