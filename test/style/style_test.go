// Package style holds the rules for reading that the linters do not know. CONTRIBUTING.md gives them in words.
package style

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const repository = "../.."

// mostAtOnce is how many separate values one statement may assign: a swap, or a pair that belongs together.
const mostAtOnce = 2

func TestOneIdeaToALine(t *testing.T) {
	files, checked := token.NewFileSet(), 0
	err := filepath.WalkDir(repository, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && slices.Contains([]string{".git", ".tools", "node_modules", "testdata"}, entry.Name()) {
			return fs.SkipDir
		}
		if filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_gen.go") {
			return nil
		}
		file, err := parser.ParseFile(files, path, nil, 0)
		if err != nil {
			return err
		}
		checked++
		for _, statement := range packedStatements(file) {
			t.Errorf("%s: give each step a line of its own", files.Position(statement.Pos()))
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("%d files were checked: %v", checked, err)
	}
}

func TestPackedStatementsAreFound(t *testing.T) {
	for statement, packed := range map[string]bool{
		"if found = true; !visit() {}":     true,
		"if count++; count > 1 {}":         true,
		"if wake(); err == nil {}":         true,
		"switch share(); {}":               true,
		"a, b, c = 1, 2, 3":                true,
		"if v, err = read(); err != nil{}": false,
		"if v, ok := m[k]; ok {}":          false,
		"a, b = b, a":                      false,
		"a, b, c := three()":               false,
	} {
		file, err := parser.ParseFile(token.NewFileSet(), "", "package p; func f() { "+statement+" }", 0)
		if err != nil {
			t.Fatal(err)
		}
		if found := len(packedStatements(file)) > 0; found != packed {
			t.Errorf("%s: packed is %v", statement, found)
		}
	}
}

func packedStatements(file *ast.File) (packed []ast.Node) {
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.IfStmt:
			if hidesWork(node.Init) {
				packed = append(packed, node)
			}
		case *ast.SwitchStmt:
			if hidesWork(node.Init) {
				packed = append(packed, node)
			}
		case *ast.AssignStmt:
			if len(node.Rhs) > mostAtOnce {
				packed = append(packed, node)
			}
		}
		return true
	})
	return packed
}

// hidesWork reports whether the statement in a header does more than name a value for the test, or get an error.
func hidesWork(header ast.Stmt) bool {
	assignment, isAssignment := header.(*ast.AssignStmt)
	if !isAssignment {
		return header != nil
	}
	last, isName := assignment.Lhs[len(assignment.Lhs)-1].(*ast.Ident)
	getsError := isName && last.Name == "err" && len(assignment.Rhs) == 1
	return assignment.Tok != token.DEFINE && !getsError
}
