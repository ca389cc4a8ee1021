package airtime

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/emsvc/emsvc/chain"
	"github.com/emsvc/emsvc/internal/test/testenv"
)

var bssid = chain.MAC{2, 0, 0, 0, 1, 0}

func station(n byte) chain.MAC { return chain.MAC{2, 0, 0, 0, 0, n} }

func request(from byte, p Precedence) Frame {
	return Frame{To: bssid, From: station(from), BSSID: bssid, Token: 7, Spec: Speech(), Precedence: p}
}

func samples() []Frame {
	d := admissionController{config: Defaults(), tables: map[int]reservationTable{}}
	return []Frame{request(1, EmergencyCall), d.receive(0, request(1, EmergencyCall))[0], d.tables[0][0].deletion(NoBandwidth)}
}

func TestWiresharkReadsOurFrames(t *testing.T) {
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	testenv.Check(t, w.WriteFileHeader(2048, layers.LinkTypeIEEE802_11))
	for _, f := range samples() {
		b := f.Encode()
		testenv.Check(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1, 0), CaptureLength: len(b), Length: len(b)}, b))
	}
	args := []string{"-r", "-", "-T", "fields", "-E", "separator=|"}
	for field := range strings.FieldsSeq(`fixed.action_code fixed.status_code fixed.reason_code tag.number
		ts_info.tsid ts_info.dir ts_info.access ts_info.up tspec.mean_data tspec.min_phy tspec.surplus tspec.medium`) {
		args = append(args, "-e", "wlan."+field)
	}
	tshark := exec.CommandContext(t.Context(), testenv.Program(t, "tshark"), args...)
	tshark.Stdin = &capture
	got, err := tshark.Output()
	testenv.Check(t, err)
	const want = `0x0000|||13,109|8|3|1|6|102400|6000000|10240|0
0x0001|0x0000||43,13|8|3|1|6|102400|6000000|10240|902
0x0002||0x0021||8|3|1|6||||
`
	if string(got) != want {
		t.Errorf("tshark read\n%swant\n%s", got, want)
	}
}

func TestDecode(t *testing.T) {
	for _, f := range samples() {
		b := f.Encode()
		if got, err := Decode(b); got != f || err != nil {
			t.Errorf("%+v came back as %+v, %v", f, got, err)
		}
		for size := range len(b) {
			withoutPrecedence := f.Action == Request && size == len(b)-3
			if _, err := Decode(b[:size]); (err == nil) != withoutPrecedence {
				t.Errorf("action %d cut to %d bytes: %v", f.Action, size, err)
			}
		}
	}
	if f, err := Decode(append(request(1, 200).Encode(), 221, 1, 0)); f != request(1, Routine) || err != nil {
		t.Errorf("with a reserved precedence and an unknown element: %+v, %v", f, err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, sample := range samples() {
		f.Add(sample.Encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		frame, err := Decode(b)
		if err != nil {
			return
		}
		if again, err := Decode(frame.Encode()); again != frame || err != nil {
			t.Errorf("%+v came back as %+v, %v", frame, again, err)
		}
		d := admissionController{config: Defaults(), tables: map[int]reservationTable{}}
		d.receive(0, frame)
		if d.tables[0].time() < 0 || d.tables[0].time() > share(d.config.Station) {
			t.Errorf("%+v was granted %v", frame, d.tables[0].time())
		}
	})
}
