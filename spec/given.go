package spec

import (
	"reflect"

	"github.com/weir-router/weir/aqm"
)

// Given returns the port's queue without its Defaults.
func (p Port) Given() aqm.Params {
	if p.Defaults == nil {
		return p.Params
	}
	return without(p.Params, *p.Defaults, true)
}

// without clears the fields of p that other has, or if onlySame, that have the same value there.
func without(p, other aqm.Params, onlySame bool) aqm.Params {
	fields, others := reflect.ValueOf(&p).Elem(), reflect.ValueOf(other)
	for i := range fields.NumField() {
		if o := others.Field(i); !o.IsZero() && (!onlySame || o.Comparable() && o.Equal(fields.Field(i))) {
			fields.Field(i).SetZero()
		}
	}
	return p
}
