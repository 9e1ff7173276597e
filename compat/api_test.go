package compat

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
)

const module = "github.com/weir-router/weir/"

func isPublic(path string) bool {
	return strings.HasPrefix(path, module) && !strings.Contains(path+"/", "/internal/")
}

// loadPublic compiles the source and returns its public packages, and an importer for any package that they use.
func loadPublic(t *testing.T) (public []*types.Package, imports types.Importer) {
	list, err := output(exec.Command("go", "list", "-C", *source, "-pgo=off", "-buildvcs=false", "-export", "-deps",
		"-f", `{{if and .Export (ne .Name "main")}}{{.ImportPath}} {{.Export}}{{end}}`, "./..."))
	must(t, err)
	files := map[string]string{}
	imports = importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for line := range strings.Lines(string(list)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
		if isPublic(path) {
			pkg, err := imports.Import(path)
			must(t, err)
			public = append(public, pkg)
		}
	}
	return public, imports
}

func typeCheck(t *testing.T, declarations string, imports types.Importer) *types.Package {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "api.txt", declarations, 0)
	must(t, err)
	pkg, err := (&types.Config{Importer: imports, IgnoreFuncBodies: true}).Check("api", files, []*ast.File{file}, nil)
	must(t, err)
	return pkg
}

func TestGoAPI(t *testing.T) {
	public, imports := loadPublic(t)
	t.Run("declarations", func(t *testing.T) {
		current := flatten(public)
		eachRelease(t, "api.txt", func(t *testing.T, r release) {
			old := r.record(t, "api.txt", current)
			for _, change := range apidiff.Changes(typeCheck(t, old, imports), typeCheck(t, current, imports)).Changes {
				if !change.Compatible {
					t.Error(change.Message)
				}
			}
		})
	})
	// apidiff ignores tags. These also reach the keys that a run may omit, and those of `router bench`.
	t.Run("JSON tags", func(t *testing.T) {
		keys := names{}
		for _, pkg := range public {
			for _, name := range pkg.Scope().Names() {
				object, isType := pkg.Scope().Lookup(name).(*types.TypeName)
				if isType && object.Exported() {
					keys.addTags(fmt.Sprintf("%s.%s $", pkg.Name(), name), object.Type())
				}
			}
		}
		keys.compare(t, "tags.txt")
	})
}

// addTags adds the JSON keys that the tags within a type give. It stops at a
// depth of 8, in case a type holds itself.
func (n names) addTags(path string, t types.Type) {
	if strings.Count(path, ".") > 8 {
		return
	}
	switch t := t.Underlying().(type) {
	case *types.Pointer:
		n.addTags(path, t.Elem())
	case *types.Slice:
		n.addTags(path+"[]", t.Elem())
	case *types.Struct:
		for i := range t.NumFields() {
			key, _, _ := strings.Cut(reflect.StructTag(t.Tag(i)).Get("json"), ",")
			if key != "" && key != "-" {
				n.add(path, key)
				n.addTags(path+"."+key, t.Field(i).Type())
			} else if key == "" && t.Field(i).Embedded() {
				n.addTags(path, t.Field(i).Type())
			}
		}
	}
}
