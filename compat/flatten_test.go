package compat

import (
	"fmt"
	"go/token"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// flatten writes the exported API of the public packages, and every type of this
// module that it reaches, as the declarations of one package. aqm.RED becomes
// Aqm_RED, and a type that callers cannot name gets an unexported name.
//
// apidiff matches unexported types by where they are used. So such a type may be
// renamed or move to another package, and must still keep its fields and methods.
func flatten(public []*types.Package) string {
	f := flattener{packages: map[string]*types.Package{}, imports: map[string]bool{}, declarations: map[string]string{}}
	for _, pkg := range public {
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				f.declare(pkg.Scope().Lookup(name))
			}
		}
	}
	lines := append([]string{"package api"}, slices.Sorted(maps.Keys(f.imports))...)
	for _, name := range slices.Sorted(maps.Keys(f.declarations)) {
		lines = append(lines, f.declarations[name])
	}
	return strings.Join(lines, "\n") + "\n"
}

type flattener struct {
	packages     map[string]*types.Package // this module's, by path
	imports      map[string]bool           // import lines
	declarations map[string]string         // by flat name
}

var (
	notLetter  = regexp.MustCompile(`\W`)
	madeUpName = regexp.MustCompile(`#\w+`) // the compiler gives these to some unnamed results
	ownType    = regexp.MustCompile(`«([^»]+)»\.(\w+)`)
)

func flatName(object types.Object) string {
	name := notLetter.ReplaceAllString(strings.TrimPrefix(object.Pkg().Path(), module), "_") + "_" + object.Name()
	if object.Exported() && isPublic(object.Pkg().Path()) {
		return strings.ToUpper(name[:1]) + name[1:]
	}
	return name
}

// typeString writes a type with flat names, and declares those that it uses.
func (f flattener) typeString(t types.Type) string {
	text := types.TypeString(t, func(pkg *types.Package) string {
		if !strings.HasPrefix(pkg.Path(), module) {
			f.imports[fmt.Sprintf("import %q", pkg.Path())] = true
			return pkg.Name()
		}
		f.packages[pkg.Path()] = pkg
		return "«" + pkg.Path() + "»"
	})
	return ownType.ReplaceAllStringFunc(text, func(match string) string {
		parts := ownType.FindStringSubmatch(match)
		return f.declare(f.packages[parts[1]].Scope().Lookup(parts[2]))
	})
}

func (f flattener) signature(function types.Object) string {
	return madeUpName.ReplaceAllString(strings.TrimPrefix(f.typeString(function.Type()), "func"), "_")
}

// declare adds an object's declaration, once, and returns its flat name.
func (f flattener) declare(object types.Object) string {
	name := flatName(object)
	if _, seen := f.declarations[name]; seen {
		return name
	}
	f.declarations[name] = "" // a type may refer to itself
	var text string
	switch object := object.(type) {
	case *types.Const:
		kind := f.typeString(object.Type())
		if strings.HasPrefix(kind, "untyped") {
			kind = ""
		}
		text = fmt.Sprintf("const %s %s = %s", name, kind, constantString(object))
	case *types.Var:
		text = fmt.Sprintf("var %s %s", name, f.typeString(object.Type()))
	case *types.Func:
		text = "func " + name + f.signature(object) + " {}" // a generic one must have a body
	case *types.TypeName:
		text = f.typeDeclaration(name, object)
	}
	f.declarations[name] = text
	return name
}

// constantString keeps a fraction, which is written 1/3, from being read as an integer division.
func constantString(c *types.Const) string {
	text := c.Val().ExactString()
	if c.Type().Underlying().(*types.Basic).Info()&types.IsFloat != 0 {
		return "1.0 * " + text
	}
	return text
}

func (f flattener) typeDeclaration(name string, object *types.TypeName) string {
	named, defined := object.Type().(*types.Named)
	if !defined {
		return fmt.Sprintf("type %s = %s", name, f.typeString(types.Unalias(object.Type())))
	}
	var parameters, arguments []string
	for p := range named.TypeParams().TypeParams() {
		parameters = append(parameters, p.Obj().Name()+" "+f.typeString(p.Constraint()))
		arguments = append(arguments, p.Obj().Name())
	}
	text := fmt.Sprintf("type %s%s %s", name, bracketed(parameters), f.underlying(named))
	for method := range named.Methods() {
		if !method.Exported() {
			continue
		}
		receiver := name + bracketed(arguments)
		if _, byPointer := method.Signature().Recv().Type().(*types.Pointer); byPointer {
			receiver = "*" + receiver
		}
		text += fmt.Sprintf("\nfunc (%s) %s%s", receiver, method.Name(), f.signature(method))
	}
	return text
}

func bracketed(list []string) string {
	if len(list) == 0 {
		return ""
	}
	return "[" + strings.Join(list, ", ") + "]"
}

// underlying leaves out a struct's private fields, and keeps whether it can be compared.
func (f flattener) underlying(named *types.Named) string {
	structure, isStruct := named.Underlying().(*types.Struct)
	if !isStruct {
		return f.typeString(named.Underlying())
	}
	var fields []string
	for field := range structure.Fields() {
		if field.Embedded() {
			fields = append(fields, f.typeString(field.Type()))
		} else if field.Exported() {
			fields = append(fields, field.Name()+" "+f.typeString(field.Type()))
		}
	}
	if !types.Comparable(structure) {
		fields = append(fields, "_ func()")
	}
	return "struct{" + strings.Join(fields, "; ") + "}"
}
