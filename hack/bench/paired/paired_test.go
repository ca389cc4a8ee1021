package paired

import (
	"slices"
	"strings"
	"testing"

	"github.com/emsvc/emsvc/internal/test/testenv"
)

func TestQuantile(t *testing.T) {
	for q, want := range map[float64]float64{0: 1, 0.25: 1.75, 0.5: 2.5, 1: 4} {
		if got := Quantile([]float64{4, 1, 3, 2}, q); got != want {
			t.Errorf("quantile %v is %v, not %v", q, got, want)
		}
	}
}

func TestEachContenderGoesFirstInTurn(t *testing.T) {
	var order []int
	testenv.Check(t, Rotate(3, 3, func(i int) error { order = append(order, i); return nil }))
	if !slices.Equal(order, []int{0, 1, 2, 1, 2, 0, 2, 0, 1}) {
		t.Error(order)
	}
}

func TestRatiosAreTakenWithinARound(t *testing.T) {
	var out strings.Builder
	testenv.Check(t, Table{
		Series: []Series{{"a", []float64{2, 20, 10}}, {"b", []float64{1, 10, 100}}},
		Ratios: []Ratio{{Of: "a", To: "b", AtLeast: 2}, {Of: "a", To: "b", AtMost: 1}},
	}.Print(&out))
	for _, want := range []string{"2.000 (1.050 to 2.000)", "at least 2: met", "at most 1: MISSED"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in %s", want, &out)
		}
	}
}
