package call

import (
	"encoding/json"
	"net/netip"
	"os"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/emsvc/emsvc/callback"
	"github.com/emsvc/emsvc/internal/plane/connection"
	"github.com/emsvc/emsvc/internal/test/testenv"
	"github.com/emsvc/emsvc/internal/voip/codec"
	"github.com/emsvc/emsvc/internal/voip/rtpbridge"
)

// The sample was left by a PONA that was killed in the lab. An upgrade picks such calls up, so it must never be changed to pass.
func TestAVersion1BindingWithACallIsReadWhole(t *testing.T) {
	sample, err := os.ReadFile("testdata/binding-v1.json")
	testenv.Check(t, err)
	var binding callback.Binding
	testenv.Check(t, json.Unmarshal(sample, &binding))
	var keys connection.Keys
	testenv.Check(t, keys.UnmarshalBinary(binding.Keys))
	if keys.ID() != binding.Connection {
		t.Errorf("the keys are those of %v", keys.ID())
	}

	k := savedStateOf(binding)
	b, err := rtpbridge.New(rtpbridge.Config{Listen: netip.MustParseAddr("127.0.0.1"), Codecs: []codec.Codec{codec.MuLaw.Codec(), codec.Text}})
	testenv.Check(t, err)
	defer b.Close()
	leg, err := b.ResumeLeg(k.Call.SIP.Leg, k.Call.SIP.Dialog.Local.Addr()) // which is not used, and so sends nothing
	testenv.Check(t, err)
	k.Call.SIP.Leg = leg.Save()
	binding.State, err = json.Marshal(k)
	testenv.Check(t, err)
	again, err := json.MarshalIndent(binding, "", "  ")
	testenv.Check(t, err)
	if diff := cmp.Diff(string(sample), string(again)+"\n"); diff != "" {
		t.Error(diff)
	}
}
