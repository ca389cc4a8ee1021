package bpf

import (
	"encoding/binary"
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func eachObject(t *testing.T, check func(*testing.T, *ebpf.CollectionSpec)) {
	for _, file := range []string{"datapath_bpfel.o", "datapath_bpfeb.o"} {
		t.Run(file, func(t *testing.T) {
			spec, err := ebpf.LoadCollectionSpec(file)
			testenv.Check(t, err)
			check(t, spec)
		})
	}
}

func TestGoMirrorsTheCStructs(t *testing.T) {
	eachObject(t, func(t *testing.T, spec *ebpf.CollectionSpec) {
		compareLayout(t, reflect.TypeFor[settingsValue](), spec.Maps[datapathMapSettings].Value)
		compareLayout(t, reflect.TypeFor[portValue](), spec.Maps[datapathMapPorts].Value)
		compareLayout(t, reflect.TypeFor[exitValue](), spec.Maps[datapathMapExits].Value)
		compareLayout(t, reflect.TypeFor[neighbourKey](), spec.Maps[datapathMapNeighbours].Key)
		compareLayout(t, reflect.TypeFor[trustValue](), spec.Maps[datapathMapNeighbours].Value)
		compareLayout(t, reflect.TypeFor[scopeKey](), spec.Maps[datapathMapConfinements].Key)
		compareLayout(t, reflect.TypeFor[confinementValue](), spec.Maps[datapathMapConfinements].Value)
	})
}

func compareLayout(t *testing.T, mirror reflect.Type, c btf.Type) {
	size, err := btf.Sizeof(c)
	testenv.Check(t, err)
	if packed := binary.Size(reflect.Zero(mirror).Interface()); packed != size {
		t.Errorf("%v has %d bytes in Go and %d in C", mirror, packed, size)
	}
	if array, ok := c.(*btf.Array); ok && mirror.Elem().Kind() == reflect.Struct {
		compareLayout(t, mirror.Elem(), array.Type)
	}
	if mirror.Kind() != reflect.Struct {
		return
	}
	for i, member := range c.(*btf.Struct).Members {
		field := mirror.Field(i)
		if field.Name != "_" && !strings.EqualFold(field.Name, strings.ReplaceAll(member.Name, "_", "")) {
			t.Errorf("%v.%s stands where C has %s", mirror, field.Name, member.Name)
		}
		compareLayout(t, field.Type, member.Type)
	}
}

// Routers often have no kernel BTF, which both of these need.
func TestNoRelocationsAndNoGlobalFunctions(t *testing.T) {
	eachObject(t, func(t *testing.T, spec *ebpf.CollectionSpec) {
		for name, program := range spec.Programs {
			for i, instruction := range program.Instructions {
				if btf.CORERelocationMetadata(&instruction) != nil {
					t.Errorf("%s has a CO-RE relocation at %d", name, i)
				}
				if f := btf.FuncMetadata(&instruction); i > 0 && f != nil && f.Linkage != btf.StaticFunc {
					t.Errorf("%s calls the global function %s", name, f.Name)
				}
			}
		}
	})
}
