package mapx

import (
	"maps"
	"reflect"
	"testing"
)

func TestAListIsDeletedWithItsLastValue(t *testing.T) {
	lists := map[string][]int{"mixed": {1, 2, 3}, "even": {2, 4}, "untouched": {6}}
	for _, key := range []string{"mixed", "even", "absent"} {
		DeleteListed(lists, key, func(n int) bool { return n%2 == 0 })
	}
	want := map[string][]int{"mixed": {1, 3}, "untouched": {6}}
	if !reflect.DeepEqual(lists, want) {
		t.Errorf("got %v, want %v", lists, want)
	}
}

func TestARefittedMapIsACopy(t *testing.T) {
	original := map[string]int{"a": 1, "b": 2}
	fitted := Refitted(original)
	if !maps.Equal(fitted, original) {
		t.Errorf("got %v, want %v", fitted, original)
	}
	clear(fitted)
	if len(original) != 2 {
		t.Errorf("clearing the copy left the original as %v", original)
	}
}

func TestARefittedNilMapCanBeWrittenTo(t *testing.T) {
	if Refitted(map[string]int(nil)) == nil {
		t.Error("it is nil")
	}
}
